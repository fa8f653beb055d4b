/* Proven lower bounds on the coercivity constant. */

/* The successive constraint method: min theta y over the limits, with anchors y >= values.
   A dual simplex finds multipliers. The bound is then taken from them by weak duality, so it
   holds however early the simplex stops and whatever it has rounded. */
static double constrained_bound(const Stability *stability, Work *work)
{
    const int count = stability->n.terms;
    const double *anchors = stability->anchors, *values = stability->values;
    const double *low = stability->limits, *high = low + count;
    /* Row i of `edges` moves y so that active constraint i rises by one and the others stay.
       `spans` says how far each active constraint could move. */
    double *edges = work->simplex, *y = edges + count * count, *multipliers = y + count;
    double *active = multipliers + count, *rates = active + count, *spans = rates + count;
    double plain = 0, bound = 0, magnitude = 0;
    clear(edges, count * count);
    for (int i = 0; i < count; i++) {
        const double cost = work->theta[stability->factors[i]];
        edges[i * count + i] = cost >= 0 ? 1 : -1;
        y[i] = cost >= 0 ? low[i] : high[i], multipliers[i] = fabs(cost), active[i] = -1;
        spans[i] = high[i] - low[i], plain += cost * y[i];
    }
    for (int pivot = 0; pivot < 4 * count + SPARE_PIVOTS; pivot++) {
        /* The limits come first, relative to their width; then the anchor that is most violated. */
        int anchor = -1, term = -1, leaving = -1;
        double worst = 1e-9, gap = 0, ratio = INFINITY, steepest = 0;
        for (int i = 0; i < count; i++) {
            const double beyond = greater(low[i] - y[i], y[i] - high[i]), span = high[i] - low[i];
            if (beyond > worst * span) term = i, worst = beyond / span, gap = beyond;
        }
        for (int k = 0; k < stability->n.anchors && term < 0; k++) {
            const double lack = values[k] - dot(anchors + k * count, y, count);
            if (lack > worst * fabs(values[k]))
                anchor = k, worst = lack / fabs(values[k]), gap = lack;
        }
        if (anchor < 0 && term < 0) break;
        for (int i = 0; i < count; i++) {
            const double *edge = edges + i * count;
            if (anchor >= 0) rates[i] = dot(anchors + anchor * count, edge, count);
            else rates[i] = y[term] < low[term] ? edge[term] : -edge[term];
            steepest = greater(steepest, rates[i] * spans[i]);
        }
        for (int i = 0; i < count; i++) { /* a tiny pivot is only round-off */
            const int is_sound = rates[i] * spans[i] > 1e-11 * greater(steepest, gap);
            if (is_sound && multipliers[i] < ratio * rates[i])
                leaving = i, ratio = multipliers[i] / rates[i];
        }
        if (leaving < 0) break;
        scale(edges + leaving * count, 1 / rates[leaving], count);
        add(y, gap, edges + leaving * count, count);
        for (int i = 0; i < count; i++) {
            if (i == leaving) continue;
            multipliers[i] = greater(multipliers[i] - ratio * rates[i], 0);
            add(edges + i * count, -rates[i], edges + leaving * count, count);
        }
        multipliers[leaving] = ratio, active[leaving] = anchor;
        spans[leaving] = anchor >= 0 ? fabs(values[anchor]) : high[term] - low[term];
    }
    for (int i = 0; i < count; i++) rates[i] = work->theta[stability->factors[i]];
    for (int i = 0; i < count; i++) {
        if (active[i] < 0) continue;
        const double *anchor = anchors + (int)active[i] * count;
        bound += multipliers[i] * values[(int)active[i]];
        add(rates, -multipliers[i], anchor, count);
        for (int q = 0; q < count; q++)
            magnitude += multipliers[i] * fabs(anchor[q]) * greater(fabs(low[q]), fabs(high[q]));
    }
    for (int q = 0; q < count; q++) bound += lesser(rates[q] * low[q], rates[q] * high[q]);
    return greater(plain, bound - 4e-16 * count * magnitude);
}

/* Stability 0 is that of the stiffness, 1 that of the mass, and 2 + f that of field f alone.
   A bound that is not positive proves nothing. */
static double lower_bound(Work *work, int index)
{
    const Stability *stability = stabilities + index;
    if (stability->method == METHOD_GIVEN)
        return work->theta[stability->factors[0]] *
            (stability->n.anchors ? stability->values[0] : 1);
    if (stability->method == METHOD_MIN_THETA) {
        double least = INFINITY;
        for (int term = 0; term < stability->n.terms; term++)
            least = lesser(least, work->theta[stability->factors[term]] / stability->anchors[term]);
        return least * stability->values[0];
    }
#if HAS_CONSTRAINTS
    if (stability->method == METHOD_CONSTRAINTS) return constrained_bound(stability, work);
#endif
#if HAS_CLUSTERS
    if (stability->method == METHOD_POINTWISE) {
        double least[2];
        least_ratios(stability, work, least);
        return ratio_bound(least[1], least[0], stability->values);
    }
#endif
    return -1;
}
