/* How near a query is to a resonance without damping, and whether it can still be answered. */

/* The dual norm of the full matrix times a reduced mode, as a residual is measured. */
static double full_force(Work *work, const double *mode)
{
    clear(work->mode, KNOWN);
    assign(work->mode + KNOWN, 1, mode, SIZE);
    clear(work->residual, ROWS);
    subtract_whole(work, work->residual, work->mode);
    return norm(work->residual, ROWS);
}

/* About the relative distance to a resonance: the share of the terms' forces on the nearest mode
   that is left in their sum. Counted eigenvalues also show modes that the basis lacks.
   It is negative if only a proof could tell the query from the resonance. */
static double nearness(Work *work)
{
    double *mode = work->step, *force = work->product, *total = work->defect, sizes = 0;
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
    const double found = sizes > 0 ? norm(total, SIZE) / sizes : 1;
#if HAS_PROOF
#if HAS_ANCHORS
    double by_anchors;
    const double bound = inf_sup_bound(work, &by_anchors);
    if (frame.two_sided) return lesser(found, by_anchors);
    if (bound <= 0 && by_anchors < UNSEEN) return -found;
#endif
#else
    if (found < NEAR && NO_DIGIT * full_force(work, mode) > norm(total, SIZE)) return -found;
#endif
    return found;
}

/* Whether an estimated answer that is so `near` cannot be told from the resonance itself. */
static int is_lost(const double *row, double near, const Answer *answer)
{
    if (fabs(near) < pow(10, -LAST_DECADE)) return 1;
    if (frame.exact && is_inside(row) && !answer->certified && near < UNPROVEN) return 1;
    return (near < 0 && !frame.exact) || !(answer->relative_error < NO_DIGIT);
}
