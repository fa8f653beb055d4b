/* The outputs at z, and their error figures. */

/* What a term of an output reads: z, or its rate. */
static const double *term_state(const Work *work, int term)
{
#if HAS_STEPS
    if (CELL->output_rates[term]) return work->rate;
#endif
    return work->z;
}

/* A term of an output, without its factor theta. */
static double term_value(const Work *work, int term)
{
    const double *row = CELL->outputs + term * WIDTH;
    return CELL->output_constants[term] + dot(row, term_state(work, term), WIDTH);
}

static double quadratic_form(const double *rows, const double *z, int order)
{
    double total = 0;
    for (int row = 0; row < order; row++) total += z[row] * dot(rows + row * order, z, order);
    return total;
}

/* Returns 0 if a weight that reads the solution is not finite. */
static int write_outputs(Work *work, double *out)
{
    int is_finite = 1;
#if HAS_OUTPUT_WEIGHTS
    for (int group = frame.nonlinear; group < frame.stateful; group++)
        is_finite &= read_group(work, group, 0);
#endif
    clear(out, OUTPUTS);
    for (int term = 0; term < CELL->n.output_terms; term++)
        out[CELL->output_targets[term]] +=
            work->theta[CELL->output_factors[term]] * term_value(work, term);
#if HAS_QUADRATIC_OUTPUTS
    for (int term = 0; term < CELL->n.quadratics; term++)
        out[CELL->quadratic_targets[term]] +=
            work->theta[CELL->quadratic_factors[term]] *
            quadratic_form(CELL->quadratics + term * WIDTH * WIDTH, work->z, WIDTH);
#endif
    return is_finite;
}

/* Read the outputs' weights that depend on z, and put their slopes in `work->slopes`.
   At the tip of a cone, as where the argument of a norm vanishes, the slope is taken as zero. */
static void derive_output_weights(Work *work)
{
    for (int group = frame.nonlinear; group < frame.stateful; group++) {
        read_group(work, group, 0);
        derive_group(work, group);
        for (int i = CELL->groups[3 * group]; i < CELL->groups[3 * group + 1]; i++)
            if (isnan(dot(work->slopes + i * WIDTH, work->z, WIDTH)))
                clear(work->slopes + i * WIDTH, WIDTH);
    }
}

/* Put in `work->output_slope` the share of ds/dz that passes through those weights. */
static void slope_through_weights(Work *work, int output)
{
    const int end = CELL->groups[3 * frame.stateful - 1];
    clear(work->output_slope, WIDTH);
    for (int term = 0; term < CELL->n.output_terms; term++) {
        const int reading = CELL->output_factors[term] - frame.n.factors;
        if (CELL->output_targets[term] == output && 0 <= reading && reading < end)
            add(work->output_slope, term_value(work, term), work->slopes + reading * WIDTH, WIDTH);
    }
}

/* |l(e)| <= sum over f of |l_f|' |e_f|, plus rounding and what the interpolation of l may add. */
static double linear_error(const Work *work, int output, const double *errors)
{
    double total = 0, change = 0, terms = 0;
    for (int term = 0; term < CELL->n.output_terms; term++) {
        if (CELL->output_targets[term] != output) continue;
        const double factor = work->theta[CELL->output_factors[term]], *z = term_state(work, term);
        const double data = fabs(CELL->output_constants[term]) +
                            absolute_dot(CELL->output_sizes + term * WIDTH, z, WIDTH);
        double passed = dot(CELL->output_norms + term * FIELDS, errors, FIELDS);
#if HAS_STEPS
        /* `errors` covers this step and the one before, whose difference a rate holds. */
        if (CELL->output_rates[term]) passed *= 2 / frame.step;
#endif
        total += fabs(factor) * (passed + DATA_ROUNDING * data);
#if !HAS_PROOF
        const double check = dot(CELL->output_checks + term * WIDTH, z, WIDTH);
        change += factor * (CELL->constant_checks[term] + check);
        terms += fabs(factor * term_value(work, term));
#endif
    }
    return total + COVER * fabs(change) + CELL->output_margins[output] * terms;
}

/* The sum over f of |(l + 2Qu)_f|' |e_f|. All terms are summed before the norm, and may cancel. */
static double slope_error(Work *work, int output, const double *errors)
{
    const int rows = CELL->n.slope_rows, count = rows / FIELDS;
    double total = 0, *slope = work->full_slope;
    clear(slope, rows);
    for (int term = 0; term < CELL->n.output_terms; term++)
        if (CELL->output_targets[term] == output)
            add(slope, work->theta[CELL->output_factors[term]], CELL->linear_slopes + term * rows,
                rows);
    for (int term = 0; term < CELL->n.quadratics; term++)
        for (int row = 0; row < rows && CELL->quadratic_targets[term] == output; row++)
            slope[row] += work->theta[CELL->quadratic_factors[term]] *
                          dot(CELL->quadratic_slopes + (term * rows + row) * WIDTH, work->z, WIDTH);
    for (int field = 0; field < FIELDS; field++)
        total += norm(slope + field * count, count) * errors[field];
    return total;
}

/* s(u + e) - s(u) = (l + 2Qu) e + e'Qe, and the rounding of the terms of s(u). */
static double quadratic_error(Work *work, int output, const double *errors)
{
    const double *magnitudes = work->magnitudes;
    double total = 0, sizes = 0;
    int found = 0;
    for (int term = 0; term < CELL->n.quadratics; term++) {
        if (CELL->quadratic_targets[term] != output) continue;
        const double factor = fabs(work->theta[CELL->quadratic_factors[term]]);
        const double *noise = CELL->quadratic_noise + term * FIELDS * WIDTH;
        double bound =
            quadratic_form(CELL->quadratic_norms + term * FIELDS * FIELDS, errors, FIELDS);
        for (int field = 0; field < FIELDS; field++)
            bound += errors[field] * dot(noise + field * WIDTH, magnitudes, WIDTH);
        total += factor * bound, found = 1;
        sizes += factor * squared(dot(CELL->quadratic_sizes + term * WIDTH, magnitudes, WIDTH));
    }
    if (!found) return 0;
    for (int term = 0; term < CELL->n.output_terms; term++) {
        if (CELL->output_targets[term] != output) continue;
        double size = fabs(CELL->output_constants[term]);
        for (int w = 0; w < WIDTH; w++)
            size += fabs(CELL->outputs[term * WIDTH + w]) * magnitudes[w];
        sizes += fabs(work->theta[CELL->output_factors[term]]) * size;
    }
    return total + slope_error(work, output, errors) + SUMS * CELL->rounding * sizes;
}

/* An estimate to first order, with the slope within the basis in place of its dual norm. */
static double weight_error(Work *work, int output, const double *errors)
{
    double norms[FIELDS], total = 0;
    slope_through_weights(work, output);
    norms_by_field(work->output_slope + KNOWN, CELL->basis_fields, SIZE, norms);
    for (int field = 0; field < FIELDS; field++)
        if (errors[field] != 0) total += norms[field] * errors[field];
    return total;
}

/* The figure of one output, for these errors of the fields. It needs |z| in `work->magnitudes`. */
static double output_error(Work *work, int output, const double *errors)
{
    double total = linear_error(work, output, errors);
#if HAS_QUADRATIC_OUTPUTS
    total += quadratic_error(work, output, errors);
#endif
#if HAS_OUTPUT_WEIGHTS
    total += CELL->output_safeties[output] * weight_error(work, output, errors);
#endif
    return total;
}

static void write_output_errors(Work *work, double *out)
{
#if HAS_OUTPUT_WEIGHTS
    derive_output_weights(work);
#endif
    for (int output = 0; output < OUTPUTS; output++)
        out[output] = output_error(work, output, work->errors);
}
