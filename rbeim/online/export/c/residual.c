/* The residual in the rows that measure it, and proven bounds on what those rows leave out.
   The residual's stiffness and mass are stored in the order in which they are read: in bands of
   rows. Band b has each term of each column from band_columns[b] on; before that, all is zero. */

static int band_length(const Work *work, int band)
{
    const int rest = ROWS - band * CELL->band;
    return rest < CELL->band ? rest : CELL->band;
}

/* out -= stiffness z, z by z. */
static void subtract_whole(Work *work, double *out, const double *z)
{
    const int terms = CELL->n.residual_stiffness;
    const double *entries = CELL->residual_stiffness;
    gather(work, CELL->residual_stiffness_factors, terms, 1);
    for (int w = 0; w < WIDTH; w++)
        assign(work->products + w * terms, -z[w], work->gathered, terms);
    for (int band = 0; band < CELL->bands; band++) {
        const int first = CELL->band_columns[band] * terms, count = WIDTH * terms - first;
        const int length = band_length(work, band);
        add_rows(out + band * CELL->band, work->products + first, entries, count, length);
        entries += count * length;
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

static void add_residual_load(Work *work, double *out)
{
    combine(work, out, CELL->residual_load, CELL->residual_load_factors, CELL->n.residual_load,
            ROWS, 1);
}

/* out = load - stiffness z - N(z), in the rows that measure the residual.
   The allowance for round-off counts on this order of the sum: the loads, then z by z. */
static void residual_of(Work *work, double *out)
{
    clear(out, ROWS);
    add_residual_load(work, out);
#if HAS_TRUNCATION
    if (CELL->n.mixtures) subtract_truncated(work, out);
#endif
#if HAS_WHOLE_RESIDUAL
    if (!CELL->n.mixtures) subtract_whole(work, out, work->z);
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
    for (int field = 0; field < FIELDS && count > 0; field++)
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
