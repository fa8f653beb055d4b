/* Solves with the LU factors, and the norms of blocks of the inverse. */

/* Forward substitution in `work->room`: by the columns of -L (`is_unit`), or by the rows of U. */
static void sweep_down(Work *work, int is_unit)
{
    for (int k = 0; k < N; k += 4) {
        const double *h = (is_unit ? LOWER : UPPER) + k * N + k, *s = INVERSES + k;
        double *x = work->room + k;
        const double a = (is_unit ? 1 : -s[0]) * x[0];
        const double b = (is_unit ? 1 : -s[1]) * (x[1] + h[1] * a);
        const double c = (is_unit ? 1 : -s[2]) * (x[2] + h[2] * a + h[N + 2] * b);
        const double d =
            (is_unit ? 1 : -s[3]) * (x[3] + h[3] * a + h[N + 3] * b + h[2 * N + 3] * c);
        for (int i = 4; i < N - k; i += LANES)
            PUT(x + i) = GET(x + i) + a * GET(h + i) + b * GET(h + N + i) + c * GET(h + 2 * N + i) +
                         d * GET(h + 3 * N + i);
        x[0] = a, x[1] = b, x[2] = c, x[3] = d;
    }
    if (!is_unit) scale(work->room, -1, N);
}

/* Back substitution by the rows of U, or by the columns of -L (`is_unit`). */
static void sweep_up(Work *work, int is_unit)
{
    for (int k = N - 4; k >= 0; k -= 4) {
        const double *h = (is_unit ? LOWER : UPPER) + k * N + k, *s = INVERSES + k;
        double *x = work->room + k;
        Lanes as = {0}, bs = {0}, cs = {0}, ds = {0};
        for (int i = N - k - LANES; i >= 4; i -= LANES) {
            as += GET(h + i) * GET(x + i), bs += GET(h + N + i) * GET(x + i);
            cs += GET(h + 2 * N + i) * GET(x + i), ds += GET(h + 3 * N + i) * GET(x + i);
        }
        double a = across(as), b = across(bs), c = across(cs), d = across(ds);
        d = is_unit ? x[3] + d : s[3] * (x[3] - d);
        c += h[2 * N + 3] * d, b += h[N + 3] * d, a += h[3] * d;
        c = is_unit ? x[2] + c : s[2] * (x[2] - c);
        b += h[N + 2] * c, a += h[2] * c;
        b = is_unit ? x[1] + b : s[1] * (x[1] - b);
        a += h[1] * b;
        put_four(x, is_unit ? x[0] + a : s[0] * (x[0] - a), b, c, d);
    }
}

/* x becomes inverse(A) x. */
static void substitute(Work *work, double *x)
{
    assign(work->room, 1, x, SIZE);
    for (int i = PIVOTS[N] ? 0 : SIZE; i < N; i++) work->room[i] = i < SIZE ? x[PIVOTS[i]] : 0;
    sweep_down(work, 1);
    sweep_up(work, 0);
    assign(x, 1, work->room, SIZE);
}

static void substitute_transposed(Work *work, double *x)
{
    for (int i = 0; i < N; i++) work->room[i] = i < SIZE ? x[i] : 0;
    sweep_down(work, 0);
    sweep_up(work, 1);
    for (int i = 0; i < SIZE; i++) x[PIVOTS[i]] = work->room[i];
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
static double inverse_block_norm(Work *work, int row, int column, double *x)
{
    for (int i = 0; i < SIZE; i++) x[i] = CELL->basis_fields[i] == column ? 1.0 / (1 + i % 3) : 0;
    substitute(work, x);
    normalise_within(work, x, row);
    substitute_transposed(work, x);
    normalise_within(work, x, column);
    substitute(work, x);
    return normalise_within(work, x, row);
}
