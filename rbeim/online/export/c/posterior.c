/* Bayes' rule for a mixture of Gaussians: the mean and the spread of a state, given readings.
   The targets are the modes' coefficients, the outputs and the parameters. The figures are the
   field, the outputs and the parameters. */

#define GROUPS prior.n.groups
#define FACTORS prior.n.factors
#define TARGETS prior.n.targets
#define FIGURES prior.n.figures
#define FIRST_PARAMETER (MODES + OUTPUTS)

static int figure_of(int target) { return target < MODES ? 0 : 1 + target - MODES; }

/* A parameter in the scale where it is Gaussian: itself, its logarithm or its reciprocal. */
static double scaled(double value, int exponent)
{
    return exponent > 0 ? value : exponent == 0 ? log(value) : 1 / value;
}

static double clipped(double value, int column, int exponent)
{
    const double low = scaled(NAME_low[column], exponent);
    const double high = scaled(NAME_high[column], exponent);
    return lesser(greater(value, lesser(low, high)), greater(low, high));
}

/* From that scale to the range's unit coordinate. A value beyond the range counts as its end. */
static double to_unit(double value, int column, int exponent)
{
    const int own = prior.logarithmic[column] ? 0 : 1;
    const double low = scaled(NAME_low[column], own), high = scaled(NAME_high[column], own);
    value = clipped(value, column, exponent);
    value = exponent > 0 ? value : exponent == 0 ? exp(value) : 1 / value;
    return (scaled(value, own) - low) / (high > low ? high - low : 1);
}

static double from_unit(double unit, int column)
{
    const double low = NAME_low[column], high = NAME_high[column];
    if (unit <= 0 || unit >= 1) return unit <= 0 ? low : high;
    const double value = prior.logarithmic[column] ? exp(log(low) * (1 - unit) + log(high) * unit)
                                                   : low * (1 - unit) + high * unit;
    return lesser(greater(value, low), high);
}

/* Condition each group on the living sensors, from [A; I] = QR for its loadings A in units of the
   readings' deviations. Returns 0 if those sensors see nothing. */
static int condition(Work *work)
{
    const int length = SENSORS + FACTORS;
    int sees = 0;
    for (int g = 0; g < GROUPS; g++) {
        const double *loadings = prior.reading_loadings + g * SENSORS * FACTORS;
        double *gain = work->gains + g * SENSORS * FACTORS;
        double *variances = work->variances + g * FIGURES;
        work->log_odds[g] = log(prior.probabilities[g]);
        clear(work->space, FACTORS * length);
        for (int f = 0; f < FACTORS; f++) {
            double *vector = work->space + f * length;
            for (int s = 0; s < SENSORS; s++) {
                if (IS_ALIVE(s)) vector[s] = loadings[s * FACTORS + f] / prior.deviations[s];
                sees |= vector[s] != 0;
            }
            vector[SENSORS + f] = 1;
            work->log_odds[g] -= log(orthonormalise(work->space, length, work->roots, FACTORS, f));
        }
        clear(gain, SENSORS * FACTORS);
        for (int s = 0; s < SENSORS; s++)
            add_strips(gain + s * FACTORS, work->space + s, length, work->roots, FACTORS, FACTORS,
                       FACTORS);
        assign(variances, 1, prior.remainders + g * FIGURES, FIGURES);
        for (int t = 0; t < TARGETS; t++) {
            const double *row = prior.target_loadings + (g * TARGETS + t) * FACTORS;
            for (int f = 0; f < FACTORS; f++)
                variances[figure_of(t)] += squared(dot(row, work->roots + f * FACTORS, FACTORS));
        }
    }
    return sees;
}

/* Fill a group's mean of each target, and its variance of each figure, with the parameters in unit
   coordinates. Returns the square of its misfit. */
static double weigh(Work *work, int g, double *means, double *variances)
{
    const double *centres = prior.readings + g * SENSORS;
    const double *loadings = prior.reading_loadings + g * SENSORS * FACTORS;
    double *offsets = work->offsets, *factors = work->factors, units[3];
    for (int s = 0; s < SENSORS; s++)
        offsets[s] = IS_ALIVE(s) ? (work->readings[s] - centres[s]) / prior.deviations[s] : 0;
    clear(factors, FACTORS);
    add_rows(factors, offsets, work->gains + g * SENSORS * FACTORS, SENSORS, FACTORS);
    for (int s = 0; s < SENSORS; s++)
        if (IS_ALIVE(s))
            offsets[s] -= dot(loadings + s * FACTORS, factors, FACTORS) / prior.deviations[s];
    for (int t = 0; t < TARGETS; t++)
        means[t] = prior.targets[g * TARGETS + t] +
                   dot(prior.target_loadings + (g * TARGETS + t) * FACTORS, factors, FACTORS);
    assign(variances, 1, work->variances + g * FIGURES, FIGURES);
    /* A three-point rule carries each parameter to its unit coordinate. */
    for (int c = 0; c < PARAMETERS; c++) {
        const int exponent = prior.exponents[g * PARAMETERS + c];
        double *mean = means + FIRST_PARAMETER + c, *variance = variances + 1 + OUTPUTS + c;
        const double centre = clipped(*mean, c, exponent), deviation = sqrt(*variance);
        for (int i = 0; i < 3; i++)
            units[i] = to_unit(centre + prior.nodes[i] * deviation, c, exponent);
        *mean = dot(prior.weights, units, 3), *variance = 0;
        for (int i = 0; i < 3; i++) *variance += prior.weights[i] * squared(units[i] - *mean);
    }
    return dot(offsets, offsets, SENSORS) + dot(factors, factors, FACTORS);
}

/* The root mean square error of a parameter. On a log scale it is taken by quadrature. */
static double parameter_error(int column, double mean, double deviation)
{
    double square = 0;
    if (!prior.logarithmic[column]) return deviation * (NAME_high[column] - NAME_low[column]);
    mean = lesser(greater(mean, 0), 1);
    for (int i = 0; i < prior.n.fine_nodes; i++) {
        const double value = from_unit(mean + prior.fine_nodes[i] * deviation, column);
        square += prior.fine_weights[i] * squared(value - from_unit(mean, column));
    }
    return sqrt(square);
}

static void posterior(Work *work, Answer *answer)
{
    double *weights = work->weights, *mean = work->mean, *deviations = work->deviations;
    double least = INFINITY, best = -INFINITY;
    for (int g = 0; g < GROUPS; g++) {
        const double square =
            weigh(work, g, work->means + g * TARGETS, work->spreads + g * FIGURES);
        weights[g] = work->log_odds[g] - square / 2;
        least = lesser(least, square), best = greater(best, weights[g]);
    }
    for (int g = 0; g < GROUPS; g++) weights[g] = exp(weights[g] - best);
    scale(weights, 1 / sum_of(weights, GROUPS), GROUPS);
    clear(mean, TARGETS);
    add_rows(mean, weights, work->means, GROUPS, TARGETS);
    clear(deviations, FIGURES);
    add_rows(deviations, weights, work->spreads, GROUPS, FIGURES);
    for (int g = 0; g < GROUPS; g++)
        for (int t = 0; t < TARGETS; t++)
            deviations[figure_of(t)] +=
                weights[g] * squared(work->means[g * TARGETS + t] - mean[t]);
    for (int i = 0; i < FIGURES; i++) deviations[i] = prior.calibration[i] * sqrt(deviations[i]);
    assign(answer->coefficients, 1, mean, MODES);
    assign(answer->outputs, 1, mean + MODES, OUTPUTS);
    assign(answer->output_errors, 1, deviations + 1, OUTPUTS);
    for (int c = 0; c < PARAMETERS; c++) {
        const double unit = mean[FIRST_PARAMETER + c];
        answer->parameters[c] = from_unit(unit, c);
        answer->parameter_errors[c] = parameter_error(c, unit, deviations[1 + OUTPUTS + c]);
    }
    answer->error = deviations[0], answer->misfit = sqrt(least);
    answer->plausible = answer->misfit <= observer.misfit_limit && isfinite(answer->misfit);
}
