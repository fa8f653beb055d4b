/* Solve a steady nonlinear query from the cell's series, or else from the stored solutions nearby.
   A model with an orientation follows the path from the stored solution's parameters to the
   query's, in steps that are cut until each stays on its branch. */

/* The nearest start of those whose squared distance is over `*beyond`, which becomes its own. */
static int nearest(const Work *work, double *beyond)
{
    int found = -1;
    double least = INFINITY;
    for (int start = 0; start < CELL->n.starts; start++) {
        double distance = 0;
        for (int i = 0; i < PARAMETERS; i++)
            distance += squared(CELL->start_points[start * PARAMETERS + i] - work->unit[i]);
        if (*beyond < distance && distance < least) found = start, least = distance;
    }
    *beyond = least;
    return found;
}

/* At a `share` of the way from a start, which is in the unit box, to the row. */
static void fill_waypoint(Work *work, const double *row, const double *start, double share)
{
    for (int i = 0; i < PARAMETERS; i++) {
        const double low = NAME_low[i], high = NAME_high[i];
        const double place = start[i] + share * (work->unit[i] - start[i]);
        if (share == 1) work->waypoint[i] = row[i];
        else if (frame.logarithmic[i]) work->waypoint[i] = low * pow(high / low, place);
        else work->waypoint[i] = low + (high - low) * place;
    }
}

/* Move the unknowns from a start to the query's parameters, along the start's polynomial. */
static void predict(Work *work, int start)
{
    const int monomials = CELL->n.monomials;
    const double *fits = CELL->start_fits + start * monomials * SIZE;
    const double *point = CELL->start_points + start * PARAMETERS, *unit = work->unit;
    for (int i = 0, index = PARAMETERS; i < PARAMETERS && monomials > 0; i++) {
        add(UNKNOWNS, unit[i] - point[i], fits + i * SIZE, SIZE);
        for (int j = 0; j <= i && index < monomials; j++, index++)
            add(UNKNOWNS, (unit[i] - point[i]) * (unit[j] - point[j]), fits + index * SIZE, SIZE);
    }
}

/* Whether Newton's method ended nearer to its first iterate than that is to its start. */
static int kept_its_branch(Work *work)
{
    assign(work->step, 1, work->predicted, SIZE);
    add(work->step, -1, work->anchor, SIZE);
    const double stride = relative_size(work, work->step);
    assign(work->step, 1, work->predicted, SIZE);
    add(work->step, -1, UNKNOWNS, SIZE);
    return relative_size(work, work->step) <= greater(stride, NEAR);
}

/* Newton's method from the anchor, and from the start's polynomial unless `start` is -1. */
static int correct(Work *work, int start)
{
    assign(UNKNOWNS, 1, work->anchor, SIZE);
    if (start >= 0) predict(work, start);
    if (!newton(work, 1)) return 0;
#if HAS_ORIENTATION
    if (CELL->orientation) return kept_its_branch(work) && !is_turned(work);
#endif
    return 1;
}

/* From a stored solution, or from zero if `start` is -1. theta is that of the row at both ends. */
static int follow(Work *work, const double *row, int start, int fine)
{
    clear(work->anchor, SIZE);
    if (start >= 0) assign(work->anchor, 1, CELL->start_values + start * SIZE, SIZE);
    if (correct(work, start)) return 1;
#if HAS_ORIENTATION
    double done = 0, length = 1.0 / CUT;
    for (int steps = 1; CELL->orientation && start >= 0 && steps <= PATH_STEPS; steps++) {
        const int is_lost = steps == PATH_STEPS || length < SHORTEST;
        const double share = is_lost ? 1 : lesser(done + length, 1);
        fill_waypoint(work, row, CELL->start_points + start * PARAMETERS, share);
        const int is_finite = prepare(work, work->waypoint, 0, fine);
        if (is_lost) break;
        if (!(is_finite && correct(work, -1))) {
            length = (share - done) / CUT;
            continue;
        }
        if (share == 1) return 1;
        assign(work->anchor, 1, UNKNOWNS, SIZE);
        done = share, length *= 2;
    }
#endif
    return 0;
}

/* Returns 0 if the query lies beyond its ends. */
static int sum_series(Work *work, double *out)
{
    const int count = CELL->highest_degree + 1, *degrees = CELL->series_degrees;
    for (int i = 0; i < PARAMETERS; i++) {
        const double low = CELL->series_ends[i], high = CELL->series_ends[PARAMETERS + i];
        const double x = 2 * (work->unit[i] - low) / (high - low) - 1;
        double last = x, value = 1;
        if (!(fabs(x) <= REACH)) return 0;
        for (int degree = 0; degree < count; degree++) {
            const double next = 2 * x * value - last;
            work->chebyshev[i * count + degree] = last = value, value = next;
        }
    }
    for (int term = 0; term < CELL->n.series; term++) {
        work->series_weights[term] = 1;
        for (int i = 0; i < PARAMETERS; i++)
            work->series_weights[term] *= work->chebyshev[i * count + *degrees++];
    }
    clear(out, SIZE);
    add_rows(out, work->series_weights, CELL->series, CELL->n.series, SIZE);
    return 1;
}

/* Returns 1 if Newton's method ends near the series, and so on the branch that it was fitted to. */
static int from_series(Work *work)
{
    if (!(CELL->n.series > 0 && sum_series(work, work->anchor))) return 0;
    assign(UNKNOWNS, 1, work->anchor, SIZE);
    if (!newton(work, 1)) return 0;
#if HAS_ORIENTATION
    if (CELL->orientation && is_turned(work)) return 0;
#endif
    add(work->anchor, -1, UNKNOWNS, SIZE);
    return relative_size(work, work->anchor) <= NEAR;
}

/* Start from the series, then from the nearest stored solution, and then from the next nearest.
   The last start is zero: towards a state of rest, no step is short beside the unknowns. */
static int solve_from_starts(Work *work, const double *row, int fine)
{
    double distance = -1;
    for (int i = 0; i < PARAMETERS; i++) {
        const double low = NAME_low[i], high = NAME_high[i];
        work->unit[i] = frame.logarithmic[i] ? log(greater(row[i] / low, 1e-300)) / log(high / low)
                                             : (row[i] - low) / (high - low);
    }
#if HAS_SERIES
    if (from_series(work)) return 1;
#endif
    for (int attempt = 0; attempt <= STARTS; attempt++) {
        const int start = nearest(work, &distance);
        if (follow(work, row, attempt < STARTS ? start : -1, fine)) return 1;
    }
    return 0;
}
