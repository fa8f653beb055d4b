/* The gains from each field's residual to each field's error: proven, or else estimated. */

static void multiply(double *out, const double *left, const double *right)
{
    clear(out, FIELDS * FIELDS);
    for (int i = 0; i < FIELDS; i++)
        for (int k = 0; k < FIELDS; k++)
            add(out + i * FIELDS, left[i * FIELDS + k], right + k * FIELDS, FIELDS);
}

/* Gauss-Jordan in place, for a matrix that is not positive off its diagonal.
   Returns 1 if every pivot is positive, which proves that no entry of the inverse is negative. */
static int invert_m_matrix(double *entries)
{
    for (int k = 0; k < FIELDS; k++) {
        double *row = entries + k * FIELDS;
        const double pivot = row[k];
        if (!(pivot > 0)) return 0;
        row[k] = 1;
        scale(row, 1 / pivot, FIELDS);
        for (int i = 0; i < FIELDS; i++) {
            if (i == k) continue;
            const double weight = entries[i * FIELDS + k];
            entries[i * FIELDS + k] = 0;
            add(entries + i * FIELDS, -weight, row, FIELDS);
        }
    }
    return 1;
}

/* Fill `work->gains` with G such that |e_f| <= sum over g of G[f, g] |r_g|', or return 0.
   With one coercivity or inf-sup bound alpha, every entry is 1/alpha. With one for each field in
   G0, and the couplings C, G = inverse(I - G0 C) G0. */
static int proven_gains(Work *work, const double *row)
{
#if HAS_PROOF
    double *gains = work->gains;
    if (!is_inside(row)) return 0;
    clear(gains, FIELDS * FIELDS);
    for (int term = 0; term < frame.n.couplings; term++)
        add(gains, -fabs(work->theta[frame.coupling_factors[term]]),
            frame.couplings + term * FIELDS * FIELDS, FIELDS * FIELDS);
#if HAS_BLOCKS
    double *own = work->own_gains, *feedback = work->feedback;
    clear(own, FIELDS * FIELDS);
    for (int field = 0; field < FIELDS; field++) {
        const double bound = lower_bound(work, 2 + field);
        if (!(bound > 0)) return 0;
        own[field * FIELDS + field] = 1 / bound;
    }
#if HAS_SADDLE
    if (!saddle_gains(work, own)) return 0;
#endif
    multiply(feedback, own, gains);
    for (int field = 0; field < FIELDS; field++) feedback[field * FIELDS + field] += 1;
    const int is_proven = invert_m_matrix(feedback);
    multiply(gains, feedback, own);
    return is_proven;
#else
#if HAS_INF_SUP
    double near;
    const double whole = sum_of(gains, FIELDS * FIELDS) + inf_sup_bound(work, &near);
#else
    const double whole = sum_of(gains, FIELDS * FIELDS) + lower_bound(work, 0);
#endif
    fill(gains, 1 / whole, FIELDS * FIELDS);
    return whole > 0;
#endif
#else
    return 0; /* this model has no proof */
#endif
}

/* Fill `work->gains` with the block norms of the inverse of the factorised reduced matrix.
   A field whose own block is empty or zero gets the gain 1. One that a constraint fixes entirely
   within the basis gets that of its own block. */
static void estimate_gains(Work *work)
{
    for (int row = 0; row < FIELDS; row++) {
        double *gains = work->gains + row * FIELDS;
        for (int column = 0; column < FIELDS; column++)
            gains[column] = inverse_block_norm(work, row, column, work->step);
        if (gains[row] == 0) gains[row] = 1;
#if HAS_MULTIPLIERS
        double largest = 0;
        for (int i = 0; i < SIZE && frame.constrained[row]; i++)
            if (CELL->basis_fields[i] == row)
                largest = greater(largest, fabs(work->operator_[(KNOWN + i) * SIZE + i]));
        if (0 < gains[row] * largest && gains[row] * largest < NO_GAIN) gains[row] = 1 / largest;
#endif
    }
#if HAS_SADDLE
    /* Its constraint's residual is in the natural norm: about the primal error that it leaves. */
    const int p = frame.saddle[1];
    const double unit = work->gains[frame.saddle[0] * FIELDS + p];
    for (int row = 0; row < FIELDS && unit > 0; row++) work->gains[row * FIELDS + p] /= unit;
#endif
}
