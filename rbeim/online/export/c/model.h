/* The options, which combine with |. An answer from beyond the ranges is never certified. */
enum { NAME_NO_ESTIMATE = 1, NAME_EXTRAPOLATE = 2 };

typedef struct {
#if HAS_OUTPUTS
    double outputs[NAME_OUTPUTS], output_errors[NAME_OUTPUTS];
#else
    double outputs[1], output_errors[1]; /* unused: the model has no outputs */
#endif
    double error; /* the distance to the finite element solution, in the problem's norm */
    double relative_error; /* that, over the norm of the reduced solution */
    int certified; /* 1 if the errors are proven upper bounds, and 0 if they are estimates */
    int cell; /* of an hp model */
    double field_errors[NAME_FIELDS];
    double coefficients[NAME_SIZE ? NAME_SIZE : 1]; /* in the cell's orthonormal basis */
    double known[NAME_KNOWN ? NAME_KNOWN : 1]; /* of the liftings and the initial states */
#if HAS_STEPS
    double time; /* of the outputs. The errors of the field cover the whole run up to it. */
    int past_training; /* 1 past the end time, if the build could vouch only for times up to it */
#endif
} NAME_answer;

@WORK

/* Room for one call. It needs no initial values, and its members are private. */
typedef struct {
    NAME_scratch parts[1 + NAME_DUALS];
} NAME_work;

@LABELS

#if HAS_STEPS
/* Run from t = 0 to the end time, and answer for that time. */
#endif
int NAME_solve(const double *parameters, NAME_answer *answer, NAME_work *work);
int NAME_solve_with(const double *parameters, int options, NAME_answer *answer, NAME_work *work);
#if HAS_STEPS

/* All that a run remembers. It holds no pointer, so a plain copy saves or restores it. */
typedef struct {
    long long steps;
    int cell, is_unestimated;
    double z[NAME_KNOWN + NAME_SIZE + 1], totals[NAME_TOTALS];
} NAME_state;

/* Go to t = 0. The first step's parameters then set the initial state. */
void NAME_reset(NAME_state *state);

/* Advance by NAME_TIME_STEP, with these parameters throughout. A step that fails leaves the state
   as it was. Once a step has gone without an estimate, the errors are NaN until a reset. */
int NAME_step(const double *parameters, int options, NAME_state *state, NAME_answer *answer,
    NAME_work *work);

/* The answer at t = 0. */
int NAME_initial(const double *parameters, int options, NAME_answer *answer, NAME_work *work);
#endif
#if HAS_EXTERNALS

/* The model calls these functions, which the program must define. */
@EXTERNALS
#endif
