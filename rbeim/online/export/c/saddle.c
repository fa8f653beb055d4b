/* The proven bounds of a saddle point, by Brezzi's theory. */

/* Of the functional m that fixes the multiplier's constant Z: its dual norm, and in `along`
   |m(Z)| / |Z|. */
static double mean(const Work *work, double *along)
{
    double square = 0;
    for (int row = frame.n.mean_rows - 1; row >= 0; row--) {
        double total = 0;
        for (int q = 0; q < frame.n.means; q++)
            total += frame.mean_rows[row * frame.n.means + q] * work->theta[frame.mean_factors[q]];
        square += squared(total), *along = fabs(total);
    }
    return sqrt(square);
}

/* Fill the block of the primal field and its multiplier. Returns 0 if there is no proof. On entry
   their diagonal holds 1/alpha and 1/phi, for the inf-sup constant phi over the reference's. */
static int saddle_gains(Work *work, double *gains)
{
    const int u = frame.saddle[0], p = frame.saddle[1], count = frame.n.penalties;
    const double ceiling = -lower_bound(work, 2 + FIELDS + BREZZI_CEILING);
    const double skew = -lower_bound(work, 2 + FIELDS + BREZZI_SKEW);
    double ratio = 1 / ceiling, reach = 1 / frame.inf_sup, level = 0;
    for (int term = 0; term < count; term++) {
        const double size = frame.penalties[term] * work->theta[frame.penalty_factors[term]];
        if (size < 0) return 0;
        if (frame.penalties[count + term] != 0)
            ratio = lesser(ratio, size / frame.penalties[count + term]);
    }
    if (frame.n.means) {
        double along = 0;
        const double length = mean(work, &along);
        if (!(along > 0)) return 0;
        reach *= length / along;
        level = frame.level_weight != 0 ? 1 / (frame.level_weight * along) : 0;
    }
    if (!(ratio > 0)) return 0;
    /* The Schur complement is at least the reference's over `soft`. */
    const double soft = squared(gains[p * FIELDS + p]) / ratio;
    const double across = sqrt(gains[u * FIELDS + u] * soft);
    const double turning = skew * gains[u * FIELDS + u];
    /* By Kantorovich's inequality. */
    const double oblique = (1 + 1 / (gains[u * FIELDS + u] * ceiling)) / 2 + turning;
    gains[u * FIELDS + p] = lesser(oblique, sqrt(1 + squared(turning))) * across;
    gains[p * FIELDS + u] = reach * oblique * across;
    gains[p * FIELDS + p] = reach * (1 + squared(turning)) * soft + level;
    return 1;
}

/* The residual against each vector of each dual basis, and the round-off in that. */
static void test_residual(const Work *work, double *tested, double *noise, double *weights)
{
    const int terms = CELL->n.mode_terms, length = CELL->n.low_modes * CELL->n.mode_slots;
    for (int term = 0; term < terms; term++) {
        const int column = CELL->mode_term_columns[term];
        weights[term] = work->theta[CELL->mode_term_factors[term]];
        if (column) weights[term] *= work->z[column - 1];
    }
    add_rows(tested, weights, CELL->mode_terms, terms, length);
    absolute(weights, weights, terms);
    add_rows(noise, weights, CELL->mode_noise, terms, length);
}

/* The c with c[slots] = 1 that makes c'Gc least. G's upper `triangle` is overwritten. */
static void minimise(double *triangle, double *c, int slots)
{
    double *row = triangle;
    for (int k = 0; k < slots; row += slots + 1 - k, k++) {
        double *target = row + slots + 1 - k;
        row[0] = row[0] > 0 ? 1 / row[0] : 0;
        for (int i = 1; i < slots - k; i++) {
            const double factor = row[0] * row[i];
            for (int j = i; j <= slots - k; j++) *target++ -= factor * row[j];
        }
    }
    c[slots] = 1;
    for (int k = slots - 1; k >= 0; k--) {
        row -= slots + 1 - k;
        c[k] = -dot(row + 1, c + k + 1, slots - k) * row[0];
    }
}

/* c'Gc, from G's upper `triangle`, whose entries are `modes` apart. */
static double square_of(const double *triangle, const double *c, int slots, int modes)
{
    double total = 0;
    for (int k = 0, at = 0; k <= slots; k++)
        for (int j = k; j <= slots; j++, at += modes)
            total += (j == k ? 1 : 2) * triangle[at] * c[j] * c[k];
    return fabs(total);
}

/* Of the dual residuals, field after field. */
static void assemble_grams(const Work *work, double *grams)
{
    const int run = CELL->n.mode_entries * CELL->n.low_modes;
    for (int pair = 0; pair < CELL->n.mode_pairs; pair++) {
        const double left = work->theta[CELL->mode_left_factors[pair]];
        const double right = work->theta[CELL->mode_right_factors[pair]];
        double *out = grams + CELL->mode_pair_fields[pair] * run;
        add(out, left * right, CELL->mode_grams + pair * run, run);
    }
}

/* Lower the multiplier's entry of `work->errors`, by a bound on each of its low modes. With any
   dual solution c and its residual d, the error along a mode is r(c) + d(e). */
static void lower_by_modes(Work *work)
{
    const int p = frame.saddle[1], modes = CELL->n.low_modes, slots = CELL->n.mode_slots;
    const int entries = CELL->n.mode_entries, run = modes * entries;
    double *errors = work->errors, *grams = work->mode_room, *tested = grams + FIELDS * run;
    double *noise = tested + modes * slots, *triangle = noise + modes * slots;
    double *c = triangle + entries, low = 0, feedback = 0, stretch = 1;
    const double high = CELL->mode_share * errors[p];
    clear(grams, FIELDS * run + 2 * modes * slots);
    assemble_grams(work, grams);
    test_residual(work, tested, noise, triangle);
    for (int mode = 0; mode < modes; mode++) {
        clear(triangle, entries);
        for (int f = 0; f < FIELDS; f++)
            for (int i = 0; i < entries; i++)
                triangle[i] +=
                    squared(f == p ? high : errors[f]) * grams[f * run + i * modes + mode];
        minimise(triangle, c, slots);
        double value = 0, along = 0;
        for (int k = 0; k < slots; k++) {
            value += c[k] * tested[k * modes + mode];
            along += fabs(c[k]) * noise[k * modes + mode];
        }
        along += fabs(value);
        for (int f = 0; f < FIELDS; f++) {
            const double defect = square_of(grams + f * run + mode, c, slots, modes);
            if (f == p)
                feedback += defect;
            else
                along += sqrt(defect) * errors[f];
        }
        low += squared(along);
    }
    if (frame.n.means) {
        double along = 0;
        const double length = mean(work, &along);
        stretch = length / along;
    }
    if (squared(stretch) * feedback < 1) {
        const double bound =
            sqrt(squared(high) + squared(stretch) * low) / (1 - stretch * sqrt(feedback));
        errors[p] = lesser(errors[p], bound + work->floors[p]);
    }
}
