/* A PI controller holds the block's centre steady while a conductivity drifts, as in
   control_loop.py, with no Python beside it:

       rbeim build unsteady_block --tol 1e-3
       rbeim export unsteady_block.h5 -o block.c
       cc -std=c99 -O2 -I. block.c control_loop.c -lm -o control_loop && ./control_loop */

#include <math.h>
#include <stdio.h>
#include <time.h>

#include "block.h"

#define TICKS 2000
#define TARGET 0.15

enum { POWER = 4, CENTRE = 1 }; /* the head of block.h lists the parameters and the outputs */

static double within_range(double power)
{
    return fmin(fmax(power, block_low[POWER]), block_high[POWER]);
}

int main(void)
{
    static block_work work;
    block_state state;
    block_answer answer;
    double parameters[block_PARAMETERS] = {0.5, 0.5, 0.5, 0.5, 1}, integral = 1, late = 0;
    block_reset(&state);
    const clock_t start = clock();
    for (int tick = 0; tick < TICKS; tick++) {
        parameters[0] = 0.5 + 0.3 * tick / TICKS;
        const int status = block_step(parameters, 0, &state, &answer, &work);
        if (status) {
            fprintf(stderr, "at t = %g: %s\n", answer.time, block_message(status));
            return 1;
        }
        const double gap = TARGET - answer.outputs[CENTRE];
        integral = within_range(integral + 0.5 * gap);
        parameters[POWER] = within_range(integral + 20 * gap);
        if (tick >= TICKS / 2) late += answer.outputs[CENTRE] / (TICKS / 2);
    }
    const double elapsed = (double)(clock() - start) / CLOCKS_PER_SEC;
    printf("centre over the last %d ticks: %.6f, for %g\n", TICKS / 2, late, TARGET);
    printf("relative error of the run: %.1e, certified: %s\n", answer.relative_error,
           answer.certified ? "yes" : "no");
    printf("a step takes %.1f us\n", 1e6 * elapsed / TICKS);
    return 0;
}
