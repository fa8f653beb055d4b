/* The proven gains of a saddle point, by Brezzi's theory. */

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
