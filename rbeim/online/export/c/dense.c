/* Small dense linear algebra. */

static double lesser(double a, double b) { return b < a ? b : a; }

static double greater(double a, double b) { return b > a ? b : a; }

static double squared(double a) { return a * a; }

/* out[j] += sum over k of weights[k * skip] * rows[k * stride + j], for j under `length`.
   A strip of sums stays in registers, where a compiler packs them into vectors. */
static void add_strips(double *out, const double *weights, int skip, const double *rows,
                       int stride, int count, int length)
{
    int j = 0;
    for (; j + 8 <= length; j += 8) {
        double *o = out + j;
        double a = o[0], b = o[1], c = o[2], d = o[3], e = o[4], f = o[5], g = o[6], h = o[7];
        for (int k = 0; k < count; k++) {
            const double w = weights[k * skip], *r = rows + k * stride + j;
            a += w * r[0], b += w * r[1], c += w * r[2], d += w * r[3];
            e += w * r[4], f += w * r[5], g += w * r[6], h += w * r[7];
        }
        o[0] = a, o[1] = b, o[2] = c, o[3] = d, o[4] = e, o[5] = f, o[6] = g, o[7] = h;
    }
    if (j + 4 <= length) {
        double *o = out + j, a = o[0], b = o[1], c = o[2], d = o[3];
        for (int k = 0; k < count; k++) {
            const double w = weights[k * skip], *r = rows + k * stride + j;
            a += w * r[0], b += w * r[1], c += w * r[2], d += w * r[3];
        }
        o[0] = a, o[1] = b, o[2] = c, o[3] = d;
        j += 4;
    }
    for (; j < length; j++) {
        double a = out[j];
        for (int k = 0; k < count; k++) a += weights[k * skip] * rows[k * stride + j];
        out[j] = a;
    }
}

/* out += weights * rows, for a matrix of `count` rows of this `length`. */
static void add_rows(double *out, const double *weights, const double *rows, int count, int length)
{
    add_strips(out, weights, 1, rows, length, count, length);
}

static void fill(double *out, double value, int length)
{
    for (int i = 0; i < length; i++) out[i] = value;
}

static void clear(double *out, int length) { fill(out, 0, length); }

static void assign(double *out, double factor, const double *source, int length)
{
    for (int i = 0; i < length; i++) out[i] = factor * source[i];
}

static void scale(double *values, double factor, int length)
{
    for (int i = 0; i < length; i++) values[i] *= factor;
}

static void add(double *out, double factor, const double *source, int length)
{
    for (int i = 0; i < length; i++) out[i] += factor * source[i];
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

/* Four sums go side by side, since each waits on its own last addition. */
static double dot(const double *left, const double *right, int length)
{
    const int whole = length - length % 4;
    double sums[4] = {0, 0, 0, 0}, rest = 0;
    for (int i = 0; i < whole; i += 4) {
        sums[0] += left[i] * right[i], sums[1] += left[i + 1] * right[i + 1];
        sums[2] += left[i + 2] * right[i + 2], sums[3] += left[i + 3] * right[i + 3];
    }
    for (int i = whole; i < length; i++) rest += left[i] * right[i];
    return (sums[0] + sums[2]) + (sums[1] + sums[3]) + rest;
}

static double norm(const double *values, int length) { return sqrt(dot(values, values, length)); }

/* The sum of weights[i] * |values[i]|. */
static double absolute_dot(const double *weights, const double *values, int length)
{
    double total = 0;
    for (int i = 0; i < length; i++) total += weights[i] * fabs(values[i]);
    return total;
}

static double weighted_norm(const double *weights, const double *values, int length)
{
    double square = 0;
    for (int i = 0; i < length; i++) square += squared(weights[i] * values[i]);
    return sqrt(square);
}

static int all_finite(const double *values, int length)
{
    int is_finite = 1;
    for (int i = 0; i < length; i++) is_finite &= fabs(values[i]) <= DBL_MAX;
    return is_finite;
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
