/* Runs an FMU of four inputs for four steps, through a serialised state, and prints its first
   output after each. It is linked to the FMU's library, and its argument is the GUID. */

#include <stdio.h>

#include "fmi2Functions.h"

int main(int count, char **arguments)
{
    static const fmi2CallbackFunctions none;
    static char bytes[1 << 16];
    const fmi2ValueReference inputs[] = {0, 1, 2, 3}, output = 4;
    const double row[] = {0.2, 0.4, 0.6, 0.8}, step = 0.05;
    fmi2Component fmu =
        fmi2Instantiate("one", fmi2CoSimulation, arguments[count - 1], "", &none, 0, 0);
    if (!fmu || fmi2SetupExperiment(fmu, 0, 0, 0, 0, 0) || fmi2SetReal(fmu, inputs, 4, row) ||
        fmi2EnterInitializationMode(fmu) || fmi2ExitInitializationMode(fmu))
        return 1;
    for (int i = 0; i < 4; i++) {
        fmi2FMUstate state = NULL;
        size_t size;
        double value;
        if (fmi2DoStep(fmu, i * step, step, 1) || fmi2GetFMUstate(fmu, &state) ||
            fmi2SerializedFMUstateSize(fmu, state, &size) ||
            fmi2SerializeFMUstate(fmu, state, bytes, sizeof bytes) ||
            fmi2FreeFMUstate(fmu, &state) || fmi2Reset(fmu) ||
            fmi2DeSerializeFMUstate(fmu, bytes, size, &state) || fmi2SetFMUstate(fmu, state) ||
            fmi2FreeFMUstate(fmu, &state) || fmi2GetReal(fmu, &output, 1, &value))
            return 2;
        printf("%.17g\n", value);
    }
    fmi2FreeInstance(fmu);
    return 0;
}
