/* Reads parameter rows, and answers them all as many times as its argument says. It writes a
   query's mean processor time in each pass, and then each row's output and bound, all in binary. */

#include <stdio.h>
#include <stdlib.h>
#include <time.h>

#include "block.h"

#define MOST_ROWS 1000

int main(int count, char **arguments)
{
    static double rows[MOST_ROWS][block_PARAMETERS], results[MOST_ROWS][2];
    static block_work work;
    block_answer answer;
    const int passes = count == 2 ? atoi(arguments[1]) : 1;
    const size_t length = fread(rows, sizeof rows[0], MOST_ROWS, stdin);
    for (int pass = 0; pass < passes; pass++) {
        const clock_t start = clock();
        for (size_t i = 0; i < length; i++) {
            if (block_solve(rows[i], &answer, &work) || !answer.certified) return 1;
            results[i][0] = answer.outputs[0], results[i][1] = answer.error;
        }
        const double each = (double)(clock() - start) / CLOCKS_PER_SEC / (double)length;
        fwrite(&each, sizeof each, 1, stdout);
    }
    fwrite(results, sizeof results[0], length, stdout);
    return 0;
}
