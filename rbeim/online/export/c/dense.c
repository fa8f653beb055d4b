/* Small dense linear algebra. */

static double lesser(double a, double b) { return b < a ? b : a; }

static double greater(double a, double b) { return b > a ? b : a; }

static double squared(double a) { return a * a; }

/* Numbers side by side, where the compiler has a type for that.
   FOUR(DO, i) does something to the lanes that cover the four numbers from i on. */
#if defined(__GNUC__) && defined(__AVX__)
#define LANES 4
#define FOUR(DO, i) DO(i)
#elif defined(__GNUC__) && (defined(__SSE2__) || defined(__aarch64__))
#define LANES 2
#define FOUR(DO, i) DO(i), DO(i + 2)
#else
#define LANES 1
#define FOUR(DO, i) DO(i), DO(i + 1), DO(i + 2), DO(i + 3)
#endif
#if LANES > 1
typedef double Lanes __attribute__((vector_size(8 * LANES), aligned(8), may_alias));
#else
typedef double Lanes;
#endif
#define GET(start) (*(const Lanes *)(start))
#define PUT(start) (*(Lanes *)(start))
#define EIGHT(DO, i) FOUR(DO, i), FOUR(DO, i + 4)
#define TWELVE(DO, i) EIGHT(DO, i), FOUR(DO, i + 8)
#define SIXTEEN(DO, i) EIGHT(DO, i), EIGHT(DO, i + 8)

/* out[j] += sum over k of weights[k * skip] * rows[k * stride + j], for j under `length`.
   The sums of one strip stay in registers. */
static void add_strips(double *out, const double *weights, int skip, const double *rows,
                       int stride, int count, int length)
{
#define LOAD(i) sums[(i) / LANES] = GET(out + j + (i))
#define STORE(i) PUT(out + j + (i)) = sums[(i) / LANES]
#define ADD(i) sums[(i) / LANES] += weight * GET(row + (i))
#define ADD_STRIP(EACH) \
    do { \
        Lanes sums[16 / LANES]; \
        EACH(LOAD, 0); \
        for (int k = 0; k < count; k++) { \
            const double weight = weights[k * skip], *row = rows + k * stride + j; \
            EACH(ADD, 0); \
        } \
        EACH(STORE, 0); \
    } while (0)
    int j;
#if defined(__GNUC__) && defined(__AVX512F__)
    typedef double Wide __attribute__((vector_size(64), aligned(8), may_alias));
    for (j = 0; j < (length & ~15); j += 16) {
        Wide *const sums = (Wide *)(out + j), low = sums[0], high = sums[1];
        for (int k = 0; k < count; k++) {
            const Wide *row = (const Wide *)(rows + k * stride + j);
            low += weights[k * skip] * row[0], high += weights[k * skip] * row[1];
        }
        sums[0] = low, sums[1] = high;
    }
#else
    for (j = 0; j < (length & ~15); j += 16) ADD_STRIP(SIXTEEN);
#endif
    if ((length & 12) == 12) ADD_STRIP(TWELVE);
    else if (length & 8) ADD_STRIP(EIGHT);
    else if (length & 4) ADD_STRIP(FOUR);
    for (j = length & ~3; j < length; j++) {
        double sum = out[j];
        for (int k = 0; k < count; k++) sum += weights[k * skip] * rows[k * stride + j];
        out[j] = sum;
    }
}

/* For four rows r of `out`: out[r, j] += sum over k of weights[k, r] * rows[k, j]. All three
   matrices have rows of n entries, and the length is a multiple of four. */
static void add_panel(double *out, const double *weights, const double *rows, int n, int count,
                      int length)
{
#define LOAD_TILE(i) sums[(i) / LANES] = GET(out + (i) / 4 * n + j + (i) % 4)
#define STORE_TILE(i) PUT(out + (i) / 4 * n + j + (i) % 4) = sums[(i) / LANES]
#define ADD_TILE(i) sums[(i) / LANES] += weights[k * n + (i) / 4] * GET(rows + k * n + j + (i) % 4)
    for (int j = 0; j < length; j += 4) {
        Lanes sums[16 / LANES];
        SIXTEEN(LOAD_TILE, 0);
        for (int k = 0; k < count; k++) SIXTEEN(ADD_TILE, 0);
        SIXTEEN(STORE_TILE, 0);
    }
}

/* out += weights * rows, for a matrix of `count` rows of this `length`. */
static void add_rows(double *out, const double *weights, const double *rows, int count, int length)
{
    add_strips(out, weights, 1, rows, length, count, length);
}

static void fill(double *out, double value, int length)
{
    const Lanes zero = {0}, values = value - zero;
#define FILL(j) PUT(out + i + (j)) = values
    for (int i = 0; i < (length & ~7); i += 8) EIGHT(FILL, 0);
    for (int i = length & ~7; i < length; i++) out[i] = value;
}

static void clear(double *out, int length) { fill(out, 0, length); }

static void assign(double *out, double factor, const double *source, int length)
{
#define ASSIGN(j) PUT(out + i + (j)) = factor * GET(source + i + (j))
    for (int i = 0; i < (length & ~3); i += 4) FOUR(ASSIGN, 0);
    for (int i = length & ~3; i < length; i++) out[i] = factor * source[i];
}

static void scale(double *values, double factor, int length)
{
    assign(values, factor, values, length);
}

static void add(double *out, double factor, const double *source, int length)
{
#define ADD_SCALED(j) PUT(out + i + (j)) += factor * GET(source + i + (j))
    for (int i = 0; i < (length & ~3); i += 4) FOUR(ADD_SCALED, 0);
    for (int i = length & ~3; i < length; i++) out[i] += factor * source[i];
}

/* In one store where that can be, since a vector is slow to read just after its parts are stored. */
static void put_four(double *out, double a, double b, double c, double d)
{
#if LANES == 4
    PUT(out) = (Lanes){a, b, c, d};
#else
    out[0] = a, out[1] = b, out[2] = c, out[3] = d;
#endif
}

static double across(Lanes lanes)
{
#if LANES == 4
    return (lanes[0] + lanes[2]) + (lanes[1] + lanes[3]);
#elif LANES == 2
    return lanes[0] + lanes[1];
#else
    return lanes;
#endif
}

static void absolute(double *out, const double *source, int length)
{
    for (int i = 0; i < length; i++) out[i] = fabs(source[i]);
}

static double sum_of(const double *values, int length)
{
    double total = 0;
    for (int i = 0; i < length; i++) total += values[i];
    return total;
}

static double dot(const double *left, const double *right, int length)
{
    Lanes even = {0}, odd = {0};
    double rest = 0;
    for (int i = 0; i < (length & -2 * LANES); i += 2 * LANES) {
        even += GET(left + i) * GET(right + i);
        odd += GET(left + i + LANES) * GET(right + i + LANES);
    }
    for (int i = length & -2 * LANES; i < length; i++) rest += left[i] * right[i];
    return across(even + odd) + rest;
}

static double norm(const double *values, int length) { return sqrt(dot(values, values, length)); }

/* The sum of weights[i] * |values[i]|. */
static double absolute_dot(const double *weights, const double *values, int length)
{
    double even = 0, odd = length % 2 ? weights[length - 1] * fabs(values[length - 1]) : 0;
    for (int i = 0; i + 1 < length; i += 2)
        even += weights[i] * fabs(values[i]), odd += weights[i + 1] * fabs(values[i + 1]);
    return even + odd;
}

static double weighted_norm(const double *weights, const double *values, int length)
{
    double square = 0;
    for (int i = 0; i < length; i++) square += squared(weights[i] * values[i]);
    return sqrt(square);
}

static int all_finite(const double *values, int length)
{
    for (int i = 0; i < length; i++)
        if (!(fabs(values[i]) <= DBL_MAX)) return 0;
    return 1;
}

/* out[f] is the Euclidean norm of the values that belong to field f. */
static void norms_by_field(const double *values, const int *fields, int length, double *out)
{
#if HAS_FIELDS
    clear(out, FIELDS);
    for (int i = 0; i < length; i++) out[fields[i]] += squared(values[i]);
    for (int field = 0; field < FIELDS; field++) out[field] = sqrt(out[field]);
#else
    out[0] = norm(values, length);
#endif
}
