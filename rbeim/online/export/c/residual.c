/* The residual in the rows that measure it, and proven bounds on what those rows leave out. */

/* Of the stiffness, z by z. Columns that have few terms make one sum. */
static void subtract_whole(Work *work, double *out)
{
    const int terms = CELL->n.residual_stiffness;
    for (int w = 0, first = 0, count = 0, length = 0; w < WIDTH; w++) {
        for (int term = 0; term < terms; term++, count++)
            work->gathered[count] = -work->z[w] * work->theta[CELL->residual_stiffness_factors[term]];
        length = CELL->lengths[w] > length ? CELL->lengths[w] : length;
        if (count < STREAMS && w < WIDTH - 1) continue;
        length = (length + 3) / 4 * 4 < ROWS ? (length + 3) / 4 * 4 : ROWS;
        add_strips(out, work->gathered, 1, CELL->residual_stiffness + first * terms * ROWS, ROWS,
                   count, length);
        first = w + 1, count = 0;
    }
}

/* Put theta * mixing in `work->mixtures`. */
static void mix(Work *work)
{
    clear(work->mixtures, CELL->n.mixtures);
    combine(work, work->mixtures, CELL->mixing, CELL->residual_stiffness_factors,
            CELL->n.residual_stiffness, CELL->n.mixtures, 1);
}

static void subtract_truncated(Work *work, double *out)
{
    const int ranks = CELL->n.ranks;
    mix(work);
    clear(work->amplitudes, ranks);
    add_rows(work->amplitudes, work->z, CELL->right_vectors, WIDTH, ranks);
    for (int first = 0; first < ranks; first += STREAMS) {
        int end = first, length = 0;
        for (; end < ranks && end < first + STREAMS; end++) {
            work->amplitudes[end] *= -work->mixtures[CELL->rank_terms[end]];
            length = CELL->rank_lengths[end] > length ? CELL->rank_lengths[end] : length;
        }
        add_strips(out, work->amplitudes + first, 1, CELL->left_vectors + first * ROWS, ROWS,
                   end - first, length);
    }
}

/* out = load - stiffness z - N(z), in the rows that measure the residual.
   The allowance for round-off counts on this order of the sum: the loads, then z by z. */
static void residual_of(Work *work, double *out)
{
    clear(out, ROWS);
    combine(work, out, CELL->residual_load, CELL->residual_load_factors, CELL->n.residual_load, ROWS,
            1);
#if HAS_TRUNCATION
    if (CELL->n.mixtures) subtract_truncated(work, out);
#endif
#if HAS_WHOLE_RESIDUAL
    if (!CELL->n.mixtures) subtract_whole(work, out);
#endif
#if HAS_TENSORS
    subtract_residual_tensors(work, out);
#endif
}

/* Raise `work->residual_norms` by what a truncation and a proven interpolation leave out. */
static void add_remainders(Work *work)
{
#if HAS_TRUNCATION
    const int count = CELL->n.mixtures;
    mix(work);
    for (int field = 0; field < FIELDS && count; field++)
        work->residual_norms[field] +=
            weighted_norm(CELL->dropped_terms + field * count, work->mixtures, count) *
            weighted_norm(CELL->dropped_columns + field * WIDTH, work->z, WIDTH);
#endif
#if HAS_REMAINDERS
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
#endif
}
