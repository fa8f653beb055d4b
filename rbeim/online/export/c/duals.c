/* Bounds on outputs from their dual problems. For any psi in the basis, l(e) is r(psi), which is
   only round-off, plus (l - A' psi) e, which is at most a product of two residuals. A dual problem
   is a cell of the table. Its row of `work->duals` has each field's dual residual, the norm of its
   solution, and the reduced defect. */

#define DUAL_NORMS(index) (work->duals + (index) * (FIELDS + 2))

/* |load - operator z|, after a linear solve. */
static double reduced_defect(Work *work)
{
    assign(work->defect, 1, work->load, SIZE);
    subtract_product(work, work->defect, work->operator_, work->z, WIDTH, SIZE);
    return norm(work->defect, SIZE);
}

/* Give a dual problem's scratch its cell and theta, and put its load in its z. */
static void begin_dual(Work *work, int cell, const double *theta)
{
    work->cell = cell;
    assign(work->theta, 1, theta, frame.n.factors);
    fill(work->gains, 1, FIELDS * FIELDS); /* they only divide the rounding of a field */
    clear(work->z, SIZE);
    add_load(work, work->z, 1);
}

/* The norms of a steady dual residual and of its round-off. */
static void measure_dual(Work *work)
{
    residual_of(work, work->residual);
    norms_by_field(work->residual, CELL->row_fields, ROWS, work->residual_norms);
    add_remainders(work);
    assemble_noise(work);
    bound_round_off(work);
}

/* Solve each steady dual problem with the primal factor. They take turns in the next scratch. */
static void measure_duals(Work *work)
{
    const double defect = reduced_defect(work);
    Work *own = work + 1;
    for (int index = 0; index < CELL->duals; index++) {
        double *norms = DUAL_NORMS(index);
        begin_dual(own, CELL->first_dual + index, work->theta);
        substitute_transposed(work, own->z);
        measure_dual(own);
        for (int f = 0; f < FIELDS; f++) norms[f] = own->residual_norms[f] + own->noise[f];
        norms[FIELDS] = norm(own->z, SIZE), norms[FIELDS + 1] = defect;
    }
}

/* Lower the bounds of the outputs, from `work->duals`, `errors` and `floors`.
   `noise` is what round-off may add to the reduced defect, beyond that in `work->duals`. */
static void lower_by_duals(Work *work, double noise, double *figures)
{
    for (int index = 0; index < CELL->duals; index++) {
        const int output = cells[CELL->first_dual + index].output;
        const double *norms = DUAL_NORMS(index);
        double bound =
            dot(work->errors, norms, FIELDS) + norms[FIELDS] * (norms[FIELDS + 1] + noise);
        bound += output_error(work, output, work->floors);
        figures[output] = lesser(figures[output], bound);
    }
}
