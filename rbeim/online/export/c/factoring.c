/* LU factors of the reduced matrix. Row k of LOWER is column k of -L, with the inverse pivot on
   the diagonal, and row k of UPPER is row k of U. So both grow along memory. */

#if HAS_STEPS
#define CHOSEN work->is_spare /* the estimate of a step has a factor of its own */
#else
#define CHOSEN 0
#endif
#define STRIDE (SIZE + 3)
#define LOWER (work->factor + 2 * CHOSEN * SIZE * STRIDE)
#define UPPER (LOWER + SIZE * STRIDE)
#define PIVOTS (work->pivots + CHOSEN * SIZE)

static void swap(double *first, double *second)
{
    const double kept = *first;
    *first = *second, *second = kept;
}

static void exchange(Work *work, int first, int second)
{
    for (int k = 0; k < SIZE; k++) {
        swap(LOWER + k * STRIDE + first, LOWER + k * STRIDE + second);
        swap(UPPER + first * STRIDE + k, UPPER + second * STRIDE + k);
    }
}

/* Crout's method, from the matrix's columns. Returns 0 if it is singular.
   Rows are exchanged where an entry is `threshold` times as large as the pivot. */
static int factorise(Work *work, const double *columns, int symmetric, double threshold)
{
    const int size = SIZE, stride = STRIDE;
    double *lower = LOWER, *upper = UPPER;
    for (int j = 0; j < size; j++) {
        for (int i = 0; i < size; i++)
            lower[j * stride + i] = upper[i * stride + j] = columns[j * size + i];
        for (int i = size; i < stride; i++) lower[j * stride + i] = upper[j * stride + i] = 0;
    }
    for (int j = 0; j < size; j++) {
        double *column = lower + j * stride + j, *row = upper + j * stride + j;
        const int length = size - j, padded = (length + 3) / 4 * 4;
        add_strips(column, upper + j, stride, lower + j, stride, j, padded);
        int best = 0;
        double largest = threshold * fabs(column[0]);
        for (int i = 0; i < length; i++)
            if (fabs(column[i]) > largest) best = i, largest = fabs(column[i]);
        if (!(largest > 0 && largest <= DBL_MAX)) return 0;
        PIVOTS[j] = j + best;
        if (best) exchange(work, j, j + best), symmetric = 0;
        if (symmetric) assign(row, 1, column, length);
        else add_strips(row, lower + j, stride, upper + j, stride, j, padded);
        const double inverse = 1 / column[0];
        scale(column, -inverse, length);
        column[0] = inverse;
    }
    return 1;
}

static int has_negative_determinant(const Work *work)
{
    int is_negative = 0;
    for (int k = 0; k < SIZE; k++)
        is_negative ^= (LOWER[k * STRIDE + k] < 0) != (PIVOTS[k] != k);
    return is_negative;
}

/* Forward substitution by the columns of -L (`unit`), or by the rows of U. */
static void sweep_down(const Work *work, double *x, int unit)
{
    const double *half = unit ? LOWER : UPPER;
    for (int k = 0; k < SIZE; k++) {
        if (!unit) x[k] *= LOWER[k * STRIDE + k];
        add(x + k + 1, unit ? x[k] : -x[k], half + k * STRIDE + k + 1, SIZE - k - 1);
    }
}

static void sweep_up(const Work *work, double *x, int unit)
{
    const double *half = unit ? LOWER : UPPER;
    for (int k = SIZE - 1; k >= 0; k--) {
        double total = 0;
        for (int i = SIZE - 1; i > k; i--) total += x[i] * half[k * STRIDE + i];
        x[k] = unit ? x[k] + total : (x[k] - total) * LOWER[k * STRIDE + k];
    }
}

/* x becomes inverse(A) x. */
static void substitute(const Work *work, double *x)
{
    for (int k = 0; k < SIZE; k++) swap(x + k, x + PIVOTS[k]);
    sweep_down(work, x, 1);
    sweep_up(work, x, 0);
}

static void substitute_transposed(const Work *work, double *x)
{
    sweep_down(work, x, 0);
    sweep_up(work, x, 1);
    for (int k = SIZE - 1; k >= 0; k--) swap(x + k, x + PIVOTS[k]);
}

/* Zero x outside a field, and scale the rest to length 1. Returns the length that it had. */
static double normalise_within(const Work *work, double *x, int field)
{
    for (int i = 0; i < SIZE; i++) x[i] = CELL->basis_fields[i] == field ? x[i] : 0;
    const double length = norm(x, SIZE);
    scale(x, length > 0 ? 1 / length : 0, SIZE);
    return length;
}

/* An estimate, by power iteration, of the norm of the block of inverse(A) between two fields. */
static double inverse_block_norm(const Work *work, int row, int column, double *x)
{
    for (int i = 0; i < SIZE; i++) x[i] = CELL->basis_fields[i] == column ? 1.0 / (1 + i % 3) : 0;
    substitute(work, x);
    normalise_within(work, x, row);
    substitute_transposed(work, x);
    normalise_within(work, x, column);
    substitute(work, x);
    return normalise_within(work, x, row);
}
