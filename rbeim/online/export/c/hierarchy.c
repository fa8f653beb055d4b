/* The size of the residual. Under an empirical quadrature, the residual of a finer rule is solved
   for, and the coefficients of each field's last modes stand for those that the basis lacks. */

/* Fill `work->residual_norms`, once the gains and the factor that gave them are there.
   Under a quadrature they are the errors over each field's own gain, and no other gain counts. */
static void measure_residual(Work *work)
{
    double *norms = work->residual_norms;
#if HAS_QUADRATURE
    if (CELL->n.tail) {
        assign(work->step, 1, work->residual, ROWS);
        substitute(work, work->step);
        norms_by_field(work->step, CELL->row_fields, ROWS, norms);
        for (int field = 0; field < FIELDS; field++) {
            double *gains = work->gains + field * FIELDS, square = 0;
            for (int i = 0; i < SIZE; i++)
                if (CELL->tail[i] && CELL->row_fields[i] == field) square += squared(UNKNOWNS[i]);
            norms[field] = (norms[field] + sqrt(square)) / gains[field];
            for (int other = 0; other < FIELDS; other++)
                if (other != field) gains[other] = 0;
        }
        return;
    }
#endif
    norms_by_field(work->residual, CELL->row_fields, ROWS, norms);
}
