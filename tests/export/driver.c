/* Reads parameter rows as doubles, and writes one row of doubles for each. The arguments are the
   options, and then "solve", "step" or "initial". The model's name is `model`. */

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "model.h"

static void put(const double *values, size_t count)
{
    fwrite(values, sizeof(double), count, stdout);
}

int main(int count, char **arguments)
{
    double row[model_PARAMETERS];
    model_answer *answer = malloc(sizeof *answer);
    model_work *work = malloc(sizeof *work);
    if (count != 3 || !answer || !work) return 2;
    const int options = atoi(arguments[1]);
#ifdef model_STEPS
    model_state state;
    model_reset(&state);
#endif
    while (fread(row, sizeof row, 1, stdin) == 1) {
        /* Every double is now NaN and every int is -1, so a stale value would show. */
        memset(work, 0xff, sizeof *work);
        memset(answer, 0xff, sizeof *answer);
        int status = -1;
        if (!strcmp(arguments[2], "solve"))
            status = options ?
                model_solve_with(row, options, answer, work) : model_solve(row, answer, work);
#ifdef model_STEPS
        if (!strcmp(arguments[2], "step")) status = model_step(row, options, &state, answer, work);
        if (!strcmp(arguments[2], "initial")) status = model_initial(row, options, answer, work);
#endif
        const double head[] = {status, answer->cell, answer->error, answer->relative_error,
                               answer->certified};
        put(head, 5);
        put(answer->outputs, model_OUTPUTS);
        put(answer->output_errors, model_OUTPUTS);
        put(answer->field_errors, model_FIELDS);
        put(answer->coefficients, model_SIZE);
#ifdef WITH_FIELD
        static double field[model_DOFS];
        model_field(answer, field);
        put(field, model_DOFS);
#endif
    }
    free(answer);
    free(work);
    return 0;
}
