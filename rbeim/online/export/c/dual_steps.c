/* Dual problems in time. One dual trajectory serves an output at every step: the response to the
   output's vector as a load in the first step alone. */

/* The norms of the residual of a dual step, once its z is known. */
static void measure_dual_step(Work *work, int is_first)
{
    clear(work->residual, ROWS);
    if (is_first) {
        assemble_residual(work);
        assemble_step_noise(work);
        add_residual_load(work, work->residual);
    }
    take_rate(work);
    subtract_product(work, work->residual, work->residual_operator, work->z, WIDTH, ROWS);
    measure_with_rate(work);
}

/* Take a step of each dual problem, in a scratch of its own, after the primal step has been
   measured. `work->duals` holds the roots of the sums of squares so far. */
static void step_duals(Work *work, int is_first)
{
    const double defect = reduced_defect(work) + sum_of(work->noise, FIELDS);
    for (int index = 0; index < CELL->duals; index++) {
        Work *own = work + 1 + index;
        double *norms = DUAL_NORMS(index);
        if (is_first) {
            clear(norms, FIELDS + 2);
            clear(own->previous, SIZE);
            begin_dual(own, CELL->first_dual + index, work->theta);
        } else {
            assign(own->previous, 1, own->z, SIZE);
            clear(own->z, SIZE);
            add_rows(own->z, own->previous, work->inertia + KNOWN * SIZE, SIZE, SIZE);
        }
        substitute_transposed(work, own->z);
        measure_dual_step(own, is_first);
        for (int f = 0; f < FIELDS; f++)
            norms[f] = sqrt(squared(norms[f]) + squared(own->residual_norms[f] + own->noise[f]));
        norms[FIELDS] = sqrt(squared(norms[FIELDS]) + dot(own->z, own->z, SIZE));
        norms[FIELDS + 1] = sqrt(squared(norms[FIELDS + 1]) + squared(defect));
    }
}
