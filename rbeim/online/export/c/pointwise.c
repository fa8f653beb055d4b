/* The coercivity bound from the pointwise tensor. */

/* alpha, given A >= principal P + lower L, where `values` are the constants of P + L and of P. */
static double ratio_bound(double principal, double lower, const double *values)
{
    if (lower >= principal) return principal * values[0];
    if (lower < 0 || values[1] == 0) return lower * values[0];
    return lower * values[0] + (principal - lower) * values[1];
}

/* z = inverse(L), for the matrix L L'. Returns 0 if that is not definite. */
static int invert_cholesky(const double *matrix, int order, double *z, double *row)
{
    for (int i = 0; i < order; i++) {
        double pivot = matrix[i * order + i];
        for (int j = 0; j < i; j++) {
            row[j] = dot(z + j * order, matrix + i * order, j + 1);
            pivot -= squared(row[j]);
        }
        if (!(pivot > 0)) return 0;
        const double root = 1 / sqrt(pivot);
        for (int k = 0; k < order; k++) {
            double entry = k == i;
            for (int j = k; j < i; j++) entry -= row[j] * z[j * order + k];
            z[i * order + k] = root * entry;
        }
    }
    return 1;
}

/* out = left right', for square matrices. */
static void multiply_transposed(double *out, const double *left, const double *right, int order)
{
    for (int i = 0; i < order; i++)
        for (int j = 0; j < order; j++)
            out[i * order + j] = dot(left + i * order, right + j * order, order);
}

/* A bound under the least eigenvalue of C + sum of t_k G_k, for all |t_k| <= 1; and in `centre`
   about that of C. Past `enough`, both may be rough. The scratch starts with C and the G_k. */
static double least_eigenvalue(double *scratch, int order, int layers, double enough,
                               double *centre)
{
    const int size = order * order;
    double *z = scratch + layers * size, *first = z + size, *second = first + size, margin = 1;
    *centre = 0;
    if (!invert_cholesky(scratch, order, z, first)) return -INFINITY;
    for (int layer = 0; layer < layers; layer++) {
        multiply_transposed(first, z, scratch + layer * size, order);
        multiply_transposed(second, first, z, order);
        for (int i = 0; i < order && layer == 0; i++) second[i * order + i] -= 1;
        margin -= norm(second, size);
    }
    const double trace = dot(z, z, size);
    *centre = 1 / trace;
    if (margin <= 0 || margin >= enough * trace) return margin / trace;
    multiply_transposed(first, z, z, order);
    scale(first, 1 / trace, size);
    for (int squaring = 0; squaring < SQUARINGS; squaring++) {
        multiply_transposed(second, first, first, order);
        assign(first, 1, second, size);
    }
    double largest = norm(first, size);
    for (int squaring = 0; squaring < SQUARINGS; squaring++) largest = sqrt(largest);
    *centre = 1 / (trace * largest);
    return margin / (trace * largest);
}

/* Lower bounds on the least eigenvalue of the sum of theta_q M_q: in least[1] over the principal
   clusters, and in least[0] over the others. A cluster stands for its descendants if it cannot
   lower the result, or if it is narrow. */
static void least_ratios(const Stability *stability, Work *work, double *least)
{
    double *scratch = work->pencil;
    least[0] = least[1] = INFINITY;
    for (int index = 0; index < stability->n.clusters; index++) {
        const int *row = stability->clusters + index * CLUSTER_COUNT;
        const int order = row[CLUSTER_ORDER], layers = 1 + row[CLUSTER_GENERATORS];
        const int width = layers * order * order, descendants = row[CLUSTER_DESCENDANTS];
        const double *tensor = stability->cluster_tensors + row[CLUSTER_FIRST_ENTRY];
        double *found = least + row[CLUSTER_PRINCIPAL], slack = 0;
        clear(scratch, width);
        for (int term = 0; term < row[CLUSTER_TERMS]; term++, tensor += 1 + width) {
            const int factor = stability->cluster_factors[row[CLUSTER_FIRST_TERM] + term];
            slack += fabs(work->theta[factor]) * tensor[0];
            add(scratch, work->theta[factor], tensor + 1, width);
        }
        double centre = scratch[0], bound = scratch[0];
        if (order > 1) bound = least_eigenvalue(scratch, order, layers, *found + slack, &centre);
        for (int layer = 1; layer < layers && order == 1; layer++) bound -= fabs(scratch[layer]);
        bound -= slack;
        if (!descendants || bound >= *found || (bound >= NARROW * centre && centre > 0)) {
            index += descendants;
            *found = isnan(bound) ? -INFINITY : lesser(*found, bound);
        }
    }
}
