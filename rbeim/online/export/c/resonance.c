/* How near a query is to a resonance without damping, and whether it can still be answered. */

/* About the relative distance to a resonance: the share of the terms' forces on the nearest mode
   that is left in their sum. Counted eigenvalues also show modes that the basis lacks. */
static double nearness(Work *work)
{
    double *mode = work->step, *force = work->product, *total = work->defect, sizes = 0, counted = 1;
    for (int i = 0; i < SIZE; i++) mode[i] = 1.0 / (1 + i % 3);
    substitute(work, mode);
    substitute(work, mode);
    clear(total, SIZE);
    for (int term = 0; term < CELL->n.stiffness; term++) {
        const double factor = work->theta[CELL->stiffness_factors[term]];
        clear(force, SIZE);
        add_rows(force, mode, CELL->stiffness + (term * WIDTH + KNOWN) * SIZE, SIZE, SIZE);
        add(total, factor, force, SIZE);
        sizes += fabs(factor) * norm(force, SIZE);
    }
#if HAS_INF_SUP
    if (frame.two_sided) inf_sup_bound(work, &counted);
#endif
    return lesser(sizes > 0 ? norm(total, SIZE) / sizes : 1, counted);
}

/* Whether an estimated answer that is so `near` cannot be told from the resonance itself. */
static int is_lost(const double *row, double near, const Answer *answer)
{
    const int lacks_proof = frame.two_sided && is_inside(row) && !answer->certified;
    if (near < pow(10, -LAST_DECADE) || (lacks_proof && near < UNPROVEN)) return 1;
    return !(answer->relative_error < NO_DIGIT);
}
