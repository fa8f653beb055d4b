/* The scalar functions of the tapes that the C library lacks, and the rules for their slopes. */

static double sign(double x) { return x > 0 ? 1 : x < 0 ? -1 : x; }

static double minimum(double x, double y) { return x <= y || isnan(x) ? x : y; }

static double maximum(double x, double y) { return x >= y || isnan(x) ? x : y; }

/* The remainder that has the sign of the divisor. */
static double modulo(double x, double y)
{
    const double rest = fmod(x, y);
    if (rest == 0) return copysign(0, y);
    return (rest < 0) != (y < 0) ? rest + y : rest;
}

/* The piecewise linear function through a table of `count` abscissae and then `count` values;
   or else its slope. */
static double interpolate(const double *table, int count, double x, int wants_slope)
{
    int lower = 0, upper = count - 1;
    if (isnan(x)) return x;
    if (x < table[lower]) return wants_slope ? 0 : table[lower + count];
    if (x >= table[upper]) return wants_slope ? 0 : table[upper + count];
    for (int halving = 0; halving < 31 && upper - lower > 1; halving++) {
        const int middle = (lower + upper) / 2;
        if (x < table[middle]) upper = middle;
        else lower = middle;
    }
    const double slope =
        (table[upper + count] - table[lower + count]) / (table[upper] - table[lower]);
    return wants_slope ? slope : slope * (x - table[lower]) + table[lower + count];
}

/* One step of the chain rule. A NaN in a branch that is not taken does not spread. */
static double chain(double seed, double slope) { return seed != 0 ? seed * slope : 0; }

/* The step of a central difference, for an argument whose largest size over the points is given. */
static double difference_step(double size) { return 4e-6 * (size > 0 ? size : 1); }

/* The slope of an external function. At the edge of its domain, the side that exists is used. */
static double difference(double below, double value, double above, double step)
{
    if (!isfinite(above)) return (value - below) / step;
    if (!isfinite(below)) return (above - value) / step;
    return (above - below) / (2 * step);
}
