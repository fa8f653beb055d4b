/* LU factors of the reduced matrix, four columns at a time. The matrix is padded with the identity
   to N rows. Past the diagonal, row k of LOWER is column k of -L, and row k of UPPER is row k of U.
   PIVOTS[i] is the row that has become row i, and PIVOTS[N] counts the exchanges. */

#if HAS_STEPS
#define CHOSEN work->is_spare /* the estimate of a step has a factor of its own */
#else
#define CHOSEN 0
#endif
#define N ((SIZE + 3) & ~3)
#define LOWER (work->factor + CHOSEN * (2 * N + 1) * N)
#define UPPER (LOWER + N * N)
#define INVERSES (UPPER + N * N) /* of the pivots */
#define PIVOTS (work->pivots + CHOSEN * (N + 1))
#if HAS_TRIANGLE
/* Each column of the matrix is stored from its diagonal block down. */
#define COLUMN(j) ((j) * SIZE - ((j) & ~3) * (2 * ((j) >> 2) + ((j) & 3) - 1))
#else
#define COLUMN(j) ((j) * SIZE)
#endif

/* Of a symmetric matrix, only the lower triangle is read. */
static double matrix_entry(const Work *work, const double *columns, int symmetric, int i, int j)
{
    const int row = PIVOTS[i];
    if (row >= SIZE || j >= SIZE) return row == j;
    return symmetric && row < j ? columns[COLUMN(row) + j] : columns[COLUMN(j) + row];
}

/* Copy four columns from their diagonal block down, and take the earlier columns out of them. */
static void load_panel(Work *work, const double *columns, int symmetric, int first)
{
#define COPY(k) PUT(lower + j * N + i + (k)) = GET(columns + COLUMN(j) + i + (k))
    double *lower = LOWER;
    for (int j = first; j < first + 4; j++) {
        const int end = PIVOTS[N] || j >= SIZE ? first : SIZE & ~3;
        for (int i = first; i < end; i += 4) FOUR(COPY, 0);
        for (int i = end; i < N; i++)
            lower[j * N + i] = matrix_entry(work, columns, symmetric, i, j);
    }
    if (first)
        add_panel(lower + first * N + first, UPPER + first, lower + first, N, first, N - first);
}

static int is_pivot(double entry) { return fabs(entry) > 0 && fabs(entry) <= DBL_MAX; }

/* Eliminate a panel in one pass, as if no rows were to be exchanged. U gets a symmetric matrix's
   rows. Returns 1 if the entries of L are so small that this was right. */
static int eliminate_panel(Work *work, int first, double threshold)
{
    double *a = LOWER + first * N + first, *b = a + N, *c = b + N, *d = c + N;
    double *u = UPPER + first * N + first, *inverses = INVERSES + first;
    const double r = 1 / a[0], a1 = -r * a[1], a2 = -r * a[2], a3 = -r * a[3];
    const double b0 = b[0], b1 = b[1] + a1 * b0, s = 1 / b1;
    const double b2 = -s * (b[2] + a2 * b0), b3 = -s * (b[3] + a3 * b0);
    const double c0 = c[0], c1 = c[1] + a1 * c0, c2 = c[2] + a2 * c0 + b2 * c1, t = 1 / c2;
    const double c3 = -t * (c[3] + a3 * c0 + b3 * c1);
    const double d0 = d[0], d1 = d[1] + a1 * d0, d2 = d[2] + a2 * d0 + b2 * d1;
    const double d3 = d[3] + a3 * d0 + b3 * d1 + c3 * d2, v = 1 / d3;
    Lanes squares = {0};
    inverses[0] = r, inverses[1] = s, inverses[2] = t, inverses[3] = v;
    a[1] = a1, a[2] = a2, a[3] = a3, b[2] = b2, b[3] = b3, c[3] = c3;
    u[1] = b0, u[2] = c0, u[3] = d0, u[N + 2] = c1, u[N + 3] = d1, u[2 * N + 3] = d2;
    for (int i = 4; i < N - first; i += LANES) {
        const Lanes w = -r * (PUT(u + i) = GET(a + i));
        const Lanes x = -s * (PUT(u + N + i) = GET(b + i) + b0 * w);
        const Lanes y = -t * (PUT(u + 2 * N + i) = GET(c + i) + c0 * w + c1 * x);
        const Lanes z = -v * (PUT(u + 3 * N + i) = GET(d + i) + d0 * w + d1 * x + d2 * y);
        PUT(a + i) = w, PUT(b + i) = x, PUT(c + i) = y, PUT(d + i) = z;
        squares += (w * w + x * x) + (y * y + z * z);
    }
    const double square = a1 * a1 + a2 * a2 + a3 * a3 + b2 * b2 + b3 * b3 + c3 * c3;
    return square + across(squares) <= squared(threshold) && is_pivot(a[0]) && is_pivot(b1) &&
           is_pivot(c2) && is_pivot(d3);
}

/* If an entry of column j is `threshold` times the pivot, bring the largest onto the diagonal. */
static void exchange(Work *work, int j, double threshold)
{
    double *lower = LOWER, largest = threshold * fabs(lower[j * N + j]);
    int best = j;
    for (int i = j + 1; i < N; i++)
        if (fabs(lower[j * N + i]) > largest) best = i, largest = fabs(lower[j * N + i]);
    if (best == j) return;
    for (int k = 0; k <= (j | 3); k++) {
        const double entry = lower[k * N + j];
        lower[k * N + j] = lower[k * N + best], lower[k * N + best] = entry;
    }
    const int row = PIVOTS[j];
    PIVOTS[j] = PIVOTS[best], PIVOTS[best] = row, PIVOTS[N] += 1;
}

/* Scale column j, and take it out of the rest of its panel. U gets a symmetric matrix's row. */
static void eliminate(Work *work, int j)
{
    double *column = LOWER + j * N + j, *row = UPPER + j * N + j;
    INVERSES[j] = 1 / column[0];
    assign(row + 1, 1, column + 1, N - j - 1);
    scale(column + 1, -INVERSES[j], N - j - 1);
    for (int k = 1; j + k <= (j | 3); k++) {
        row[k] = column[k * N];
        add(column + k * N + 1, row[k], column + 1, N - j - 1);
    }
}

/* The four rows of U beside a panel, where they are not its columns again. */
static void finish_rows(Work *work, const double *columns, int symmetric, int first)
{
    const int end = first + 4;
    double *lower = LOWER, *upper = UPPER;
    for (int i = first; i < end; i++)
        for (int j = end; j < N; j++)
            upper[i * N + j] = matrix_entry(work, columns, symmetric, i, j);
    add_panel(upper + first * N + end, lower + first, upper + end, N, first, N - end);
    for (int i = first + 1; i < end; i++)
        add_strips(upper + i * N + end, lower + first * N + i, N, upper + first * N + end, N,
                   i - first, N - end);
}

/* From the matrix's columns. Returns 0 if it is singular. */
static int factorise(Work *work, const double *columns, int symmetric, double threshold)
{
    for (int i = 0; i < N; i++) PIVOTS[i] = i;
    PIVOTS[N] = 0;
#if defined(__GNUC__) && __GNUC__ >= 8 && !defined(__OPTIMIZE_SIZE__) && NAME_SIZE <= 32
#pragma GCC unroll 8
#endif
    for (int first = 0; first < N; first += 4) {
        load_panel(work, columns, symmetric, first);
        if (!eliminate_panel(work, first, threshold)) {
            load_panel(work, columns, symmetric, first);
            for (int j = first; j < first + 4; j++) {
                exchange(work, j, threshold);
                if (!is_pivot(LOWER[j * N + j])) return 0;
                eliminate(work, j);
            }
        }
        if (PIVOTS[N] || !symmetric) finish_rows(work, columns, symmetric, first);
    }
    return 1;
}

static int has_negative_determinant(const Work *work)
{
    int is_negative = PIVOTS[N] % 2;
    for (int k = 0; k < N; k++) is_negative ^= INVERSES[k] < 0;
    return is_negative;
}
