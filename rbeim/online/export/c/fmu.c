/* FMI 2.0 for co-simulation, over the exported C. The importer supplies the standard's headers.
   Value references count through the inputs, then the real outputs, and then the flags. */

#include <float.h>
#include <math.h>
#include <stddef.h>
#include <stdlib.h>
#include <string.h>

/* With this prefix, several FMUs' sources link into one program. A shared library has none. */
#if !defined(FMI2_FUNCTION_PREFIX) && !defined(FMI2_OVERRIDE_FUNCTION_PREFIX)
@PREFIX
#endif
#include "fmi2Functions.h"
#include "model.h"

@VARIABLES

#define LONGEST_MESSAGE 512
#define ON_THE_GRID 1e-6 /* the share of a time step by which a simulator's clock may miss it */
#define COARSEST_CLOCK 0.25 /* the most that this share may become by rounding */

/* All that a saved state holds. */
typedef struct {
    double inputs[INPUTS];
    NAME_answer answer;
    int is_current; /* whether the answer and the status are those of the inputs */
    int status;
    int is_initialised;
#if HAS_STEPS
    NAME_state run;
    double start_time;
#endif
} State;

typedef struct {
    State state;
    NAME_work work;
    fmi2CallbackLogger logger;
    fmi2ComponentEnvironment environment;
    char name[];
} Instance;

/* A state as bytes. */
typedef struct {
    State state;
    unsigned long long checksum;
} Serialised;

/* Log a message, in which a user's name may come first. Returns the status. */
static fmi2Status report(const Instance *instance, fmi2Status status, const char *name,
                         const char *cause)
{
    const char *parts[2];
    char message[2 * LONGEST_MESSAGE + 1], *end = message;
    parts[0] = name, parts[1] = cause;
    for (int part = 0; part < 2; part++) {
        for (int i = 0; i < LONGEST_MESSAGE / 2 && parts[part][i]; i++) {
            *end++ = parts[part][i];
            if (end[-1] == '%' || end[-1] == '#') *end++ = parts[part][i]; /* so it stays text */
        }
    }
    *end = 0;
    if (instance->logger)
        instance->logger(instance->environment, instance->name, status,
                         status == fmi2Warning ? "logStatusWarning" : "logStatusError", message);
    return status;
}

static fmi2Status refuse(fmi2Component c, const char *cause)
{
    return c ? report(c, fmi2Error, "", cause) : fmi2Error;
}

static fmi2Status report_failure(const Instance *instance)
{
#if !HAS_SENSORS
    for (int i = 0; i < INPUTS && instance->state.status == NAME_OUT_OF_RANGE; i++)
        if (!(NAME_low[i] <= instance->state.inputs[i] &&
              instance->state.inputs[i] <= NAME_high[i]))
            return report(instance, fmi2Error, NAME_parameter_names[i], " is outside its range");
#endif
    return report(instance, fmi2Error, "", NAME_message(instance->state.status));
}

/* Bring the answer up to date with the inputs. After initialisation, only a step changes that of
   a time-dependent model. */
static fmi2Status update(Instance *instance)
{
    State *state = &instance->state;
    if (!state->is_current) {
#if HAS_SENSORS
        state->status = NAME_observe(state->inputs, &state->answer, &instance->work);
#else
#if HAS_STEPS
        if (!state->is_initialised)
            state->status = NAME_initial(state->inputs, 0, &state->answer, &instance->work);
#else
        state->status = NAME_solve(state->inputs, &state->answer, &instance->work);
#endif
#endif
        state->is_current = 1;
    }
    return state->status ? report_failure(instance) : fmi2OK;
}

const char *fmi2GetTypesPlatform(void) { return fmi2TypesPlatform; }

const char *fmi2GetVersion(void) { return fmi2Version; }

fmi2Status fmi2Reset(fmi2Component c)
{
    if (!c) return fmi2Error;
    State *state = &((Instance *)c)->state;
    memset(state, 0, sizeof *state);
    memcpy(state->inputs, starts, sizeof starts);
#if HAS_STEPS
    NAME_reset(&state->run);
#endif
    return fmi2OK;
}

fmi2Component fmi2Instantiate(fmi2String name, fmi2Type type, fmi2String guid, fmi2String resources,
                              const fmi2CallbackFunctions *functions, fmi2Boolean visible,
                              fmi2Boolean logging)
{
    Instance *instance = name && functions ? calloc(1, sizeof *instance + strlen(name) + 1) : NULL;
    if (!instance) return NULL;
    instance->logger = functions->logger, instance->environment = functions->componentEnvironment;
    memcpy(instance->name, name, strlen(name));
    if (type != fmi2CoSimulation) refuse(instance, "this FMU is for co-simulation only");
    else if (!guid || strcmp(guid, GUID)) refuse(instance, "the description is of another binary");
    else if (fmi2Reset(instance) == fmi2OK) return instance;
    free(instance);
    return NULL;
}

void fmi2FreeInstance(fmi2Component c) { free(c); }

fmi2Status fmi2SetDebugLogging(fmi2Component c, fmi2Boolean logging, size_t count,
                               const fmi2String *categories)
{
    return c ? fmi2OK : fmi2Error;
}

fmi2Status fmi2SetupExperiment(fmi2Component c, fmi2Boolean has_tolerance, fmi2Real tolerance,
                               fmi2Real start, fmi2Boolean has_stop, fmi2Real stop)
{
    if (!c) return fmi2Error;
#if HAS_STEPS
    ((Instance *)c)->state.start_time = start;
#endif
    return fmi2OK;
}

fmi2Status fmi2EnterInitializationMode(fmi2Component c) { return c ? fmi2OK : fmi2Error; }

fmi2Status fmi2ExitInitializationMode(fmi2Component c)
{
    if (!c) return fmi2Error;
    const fmi2Status status = update(c);
    ((Instance *)c)->state.is_initialised = 1;
    return status;
}

fmi2Status fmi2Terminate(fmi2Component c) { return c ? fmi2OK : fmi2Error; }

fmi2Status fmi2SetReal(fmi2Component c, const fmi2ValueReference *references, size_t count,
                       const fmi2Real *values)
{
    if (!c) return fmi2Error;
    State *state = &((Instance *)c)->state;
    for (size_t i = 0; i < count; i++) {
        if (references[i] >= INPUTS) return refuse(c, "only an input can be set");
        state->is_current &= state->inputs[references[i]] == values[i];
        state->inputs[references[i]] = values[i];
    }
    return fmi2OK;
}

fmi2Status fmi2GetReal(fmi2Component c, const fmi2ValueReference *references, size_t count,
                       fmi2Real *values)
{
    if (!c) return fmi2Error;
    const State *state = &((Instance *)c)->state;
    for (size_t i = 0; i < count; i++) {
        const fmi2ValueReference at = references[i];
        if (at >= INPUTS + RESULTS) return refuse(c, "no real variable has this reference");
        if (at >= INPUTS && update(c) != fmi2OK) return fmi2Error;
        if (at < INPUTS) values[i] = state->inputs[at];
        else
            memcpy(values + i, (const char *)&state->answer + results[at - INPUTS], sizeof *values);
    }
    return fmi2OK;
}

fmi2Status fmi2GetBoolean(fmi2Component c, const fmi2ValueReference *references, size_t count,
                          fmi2Boolean *values)
{
    if (!c) return fmi2Error;
#if HAS_FLAGS
    const char *answer = (const char *)&((Instance *)c)->state.answer;
    for (size_t i = 0; i < count; i++) {
        const fmi2ValueReference at = references[i] - INPUTS - RESULTS;
        if (at >= FLAGS) return refuse(c, "no Boolean variable has this reference");
        if (update(c) != fmi2OK) return fmi2Error;
        memcpy(values + i, answer + flags[at], sizeof *values);
    }
    return fmi2OK;
#else
    return count ? refuse(c, "there is no Boolean variable") : fmi2OK;
#endif
}

/* A time-dependent model takes those of its own steps that end by the simulator's next time. */
fmi2Status fmi2DoStep(fmi2Component c, fmi2Real time, fmi2Real length, fmi2Boolean is_final)
{
    if (!c) return fmi2Error;
    Instance *instance = c;
    State *state = &instance->state;
    if (!state->is_initialised) return refuse(c, "a step came before the end of initialisation");
#if HAS_STEPS
    /* Times count in the model's steps. A clock that is far from zero has fewer digits for them. */
    const double rounding = 4 * DBL_EPSILON * (fabs(time) + fabs(state->start_time));
    const double slack = ON_THE_GRID + rounding / NAME_TIME_STEP;
    const double first = (time - state->start_time) / NAME_TIME_STEP + slack;
    const double last = floor(first + length / NAME_TIME_STEP);
    const int was_past_training = state->answer.past_training;
    if (!(length >= 0 && last < 1e15)) return refuse(c, "the step is negative, or is not finite");
    if (slack > COARSEST_CLOCK) return refuse(c, "the time is too large to resolve a step");
    if (first + slack < (double)state->run.steps)
        return refuse(c, "time went back: restore a saved state first");
    while ((double)state->run.steps < last) {
        state->status = NAME_step(state->inputs, 0, &state->run, &state->answer, &instance->work);
        state->is_current = 1;
        if (state->status) break;
    }
    if (!state->status && state->answer.past_training && !was_past_training)
        return report(instance, fmi2Warning, "",
                      "the run passes the end time up to which the model was trained and checked, "
                      "so its errors may be far over their figures");
#endif
    return update(c);
}

fmi2Status fmi2GetFMUstate(fmi2Component c, fmi2FMUstate *saved)
{
    if (!c || !saved) return fmi2Error;
    if (!*saved) *saved = malloc(sizeof(State));
    if (!*saved) return refuse(c, "out of memory");
    memcpy(*saved, &((Instance *)c)->state, sizeof(State));
    return fmi2OK;
}

fmi2Status fmi2SetFMUstate(fmi2Component c, fmi2FMUstate saved)
{
    if (!c || !saved) return fmi2Error;
    memcpy(&((Instance *)c)->state, saved, sizeof(State));
    return fmi2OK;
}

fmi2Status fmi2FreeFMUstate(fmi2Component c, fmi2FMUstate *saved)
{
    if (saved) free(*saved), *saved = NULL;
    return fmi2OK;
}

/* The FNV-1a hash of the GUID and the state. It shows damage, and a state of another FMU. */
static unsigned long long checksum(const State *state)
{
    const unsigned long long prime = 0x100000001b3;
    unsigned long long hash = 0xcbf29ce484222325;
    for (size_t i = 0; i < sizeof GUID; i++) hash = (hash ^ (unsigned char)GUID[i]) * prime;
    for (size_t i = 0; i < sizeof *state; i++)
        hash = (hash ^ ((const unsigned char *)state)[i]) * prime;
    return hash;
}

fmi2Status fmi2SerializedFMUstateSize(fmi2Component c, fmi2FMUstate saved, size_t *size)
{
    *size = sizeof(Serialised);
    return fmi2OK;
}

fmi2Status fmi2SerializeFMUstate(fmi2Component c, fmi2FMUstate saved, fmi2Byte *bytes, size_t size)
{
    Serialised whole;
    if (!saved || size < sizeof whole) return refuse(c, "the state is missing, or has no room");
    memcpy(&whole.state, saved, sizeof(State));
    whole.checksum = checksum(&whole.state);
    memcpy(bytes, &whole, sizeof whole);
    return fmi2OK;
}

fmi2Status fmi2DeSerializeFMUstate(fmi2Component c, const fmi2Byte *bytes, size_t size,
                                   fmi2FMUstate *saved)
{
    Serialised whole;
    if (size != sizeof whole) return refuse(c, "these bytes are not a state of this FMU");
    memcpy(&whole, bytes, size);
    if (whole.checksum != checksum(&whole.state))
        return refuse(c, "the saved state is damaged, or is that of another FMU");
    if (!(*saved = malloc(sizeof(State)))) return refuse(c, "out of memory");
    memcpy(*saved, &whole.state, sizeof(State));
    return fmi2OK;
}

fmi2Status fmi2GetInteger(fmi2Component c, const fmi2ValueReference *references, size_t count,
                          fmi2Integer *values)
{
    return count ? refuse(c, "there is no integer variable") : fmi2OK;
}

fmi2Status fmi2GetString(fmi2Component c, const fmi2ValueReference *references, size_t count,
                         fmi2String *values)
{
    return count ? refuse(c, "there is no string variable") : fmi2OK;
}

fmi2Status fmi2SetInteger(fmi2Component c, const fmi2ValueReference *references, size_t count,
                          const fmi2Integer *values)
{
    return count ? refuse(c, "every input is real") : fmi2OK;
}

fmi2Status fmi2SetBoolean(fmi2Component c, const fmi2ValueReference *references, size_t count,
                          const fmi2Boolean *values)
{
    return count ? refuse(c, "every input is real") : fmi2OK;
}

fmi2Status fmi2SetString(fmi2Component c, const fmi2ValueReference *references, size_t count,
                         const fmi2String *values)
{
    return count ? refuse(c, "every input is real") : fmi2OK;
}

fmi2Status fmi2GetDirectionalDerivative(fmi2Component c, const fmi2ValueReference *unknowns,
                                        size_t rows, const fmi2ValueReference *knowns,
                                        size_t columns, const fmi2Real *seeds, fmi2Real *values)
{
    return refuse(c, "this FMU gives no derivatives");
}

fmi2Status fmi2GetRealOutputDerivatives(fmi2Component c, const fmi2ValueReference *references,
                                        size_t count, const fmi2Integer *orders, fmi2Real *values)
{
    return refuse(c, "this FMU gives no derivatives");
}

fmi2Status fmi2SetRealInputDerivatives(fmi2Component c, const fmi2ValueReference *references,
                                       size_t count, const fmi2Integer *orders,
                                       const fmi2Real *values)
{
    return refuse(c, "this FMU holds its inputs constant over a step");
}

fmi2Status fmi2CancelStep(fmi2Component c) { return refuse(c, "no step is ever pending"); }

fmi2Status fmi2GetStatus(fmi2Component c, const fmi2StatusKind kind, fmi2Status *value)
{
    return fmi2Discard;
}

fmi2Status fmi2GetRealStatus(fmi2Component c, const fmi2StatusKind kind, fmi2Real *value)
{
    return fmi2Discard;
}

fmi2Status fmi2GetIntegerStatus(fmi2Component c, const fmi2StatusKind kind, fmi2Integer *value)
{
    return fmi2Discard;
}

fmi2Status fmi2GetBooleanStatus(fmi2Component c, const fmi2StatusKind kind, fmi2Boolean *value)
{
    return fmi2Discard;
}

fmi2Status fmi2GetStringStatus(fmi2Component c, const fmi2StatusKind kind, fmi2String *value)
{
    return fmi2Discard;
}
