/* What a proven interpolation of the coefficients leaves out of the residual. */

/* Raise each of `work->residual_norms` by |theta| (load + |rows z|), for each remainder. */
static void add_remainders(Work *work)
{
    const int rows = CELL->n.remainder_rows;
    for (int term = 0; term < CELL->n.remainders; term++) {
        for (int field = 0; field < FIELDS; field++) {
            const int at = term * FIELDS + field;
            double square = 0;
            for (int row = at * rows; row < (at + 1) * rows; row++)
                square += squared(dot(work->z, CELL->remainder_rows + row * WIDTH, WIDTH));
            work->residual_norms[field] += fabs(work->theta[CELL->remainder_factors[term]]) *
                                           (CELL->remainder_loads[at] + sqrt(square));
        }
    }
}
