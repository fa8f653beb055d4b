/* Error figures, once z is known. */

/* The square of the estimated interpolation error in a field's boundary or initial values. */
static double squared_check(const Work *work, int field)
{
    double total = 0;
    for (int row = 0; row < CELL->n.checks; row++)
        if (CELL->check_fields[row] == field)
            total += squared(dot(CELL->known_checks + row * KNOWN, work->z, KNOWN));
    return total;
}

/* Put each field's norm in `work->norms`.
   The basis is orthonormal, and orthogonal to the liftings. */
static void take_norms(Work *work)
{
    const int lifts = CELL->n.lifts;
    norms_by_field(UNKNOWNS, CELL->basis_fields, SIZE, work->norms);
    for (int field = 0; field < FIELDS && lifts > 0; field++) {
        double square = squared(work->norms[field]);
        for (int row = field * lifts; row < (field + 1) * lifts; row++)
            square += squared(dot(CELL->lift_norms + row * lifts, work->z, lifts));
        work->norms[field] = sqrt(square);
    }
}

/* Whether the field's own unknowns bring round-off that is negligible beside themselves. */
static int is_well_conditioned(const Work *work, int field)
{
    const int terms = CELL->n.residual_stiffness;
    double worst = 0;
    for (int w = KNOWN; w < WIDTH; w++) {
        double total = 0;
        for (int term = 0; term < terms && CELL->basis_fields[w - KNOWN] == field; term++) {
            double own = CELL->stiffness_noise[(field * terms + term) * WIDTH + w];
#if HAS_NOISE_GRAMS
            const int count = CELL->n.noise_grams / FIELDS;
            if (term < count)
                own += sqrt(CELL->noise_grams[((field * count + term) * WIDTH + w) * WIDTH + w]);
#endif
            total += fabs(work->theta[CELL->residual_stiffness_factors[term]]) * own;
        }
#if HAS_STEPS
        const int masses = CELL->n.residual_mass;
        for (int term = 0; term < masses && CELL->basis_fields[w - KNOWN] == field; term++)
            total += fabs(work->theta[CELL->residual_mass_factors[term]]) *
                     CELL->rate_noise[(field * masses + term) * WIDTH + w] / frame.step;
#endif
        worst = greater(worst, total);
    }
    return worst * work->gains[field * FIELDS + field] <= WELL_CONDITIONED;
}

/* error / size; but for a solution that `vanishes`, 0 if the error does too, and else 1. */
static double relative(double error, double round_off, double size, int vanishes)
{
    if (vanishes || size == 0) return error <= NEGLIGIBLE * round_off ? 0 : 1;
    return error / size;
}

/* Write the figures of `work->errors`, `floors` and `norms`.
   `cross` is what the norm's coupling between fields adds to the square of the whole norm. */
static void conclude(const Work *work, Answer *answer, double cross, int certified)
{
    const double *errors = work->errors, *floors = work->floors, *norms = work->norms;
    double error = 0, round_off = 0, square = 0;
    int all_vanish = 1;
    for (int f = 0; f < FIELDS; f++) {
        all_vanish &= norms[f] <= NEGLIGIBLE * floors[f] && is_well_conditioned(work, f);
        square += squared(norms[f]);
        if (FIELDS == 1 || CELL->n.crossed > 0) /* by the triangle inequality */
            error += errors[f], round_off += floors[f];
        else
            error = hypot(error, errors[f]), round_off = hypot(round_off, floors[f]);
        answer->field_errors[f] = errors[f];
    }
    answer->error = error;
    answer->relative_error =
        relative(error, round_off, sqrt(greater(square + cross, 0)), all_vanish);
    answer->certified = certified && !frame.unproven && isfinite(error);
}

/* With l = k f and a symmetric operator, l(e) = k (r(e) + r(u_N)), and k = l(u_N) / f(u_N).
   r(u_N) would be zero but for the round-off in the reduced system and in its solve. */
static double compliant_error(Work *work, int output, double value)
{
    const double energy = fabs(dot(work->load, UNKNOWNS, SIZE));
    if (!(energy > 0)) return INFINITY;
    const double extent = sum_of(work->magnitudes + KNOWN, SIZE);
    const double peak =
        weighted_size(work, CELL->stiffness_factors, CELL->n.stiffness, CELL->stiffness_peaks);
    double defect = 3 * CELL->rounding * peak * squared(extent);
    for (int field = 0; field < FIELDS; field++)
        defect += (work->residual_norms[field] + work->noise[field]) * work->errors[field];
    return fabs(value) / energy * defect + output_error(work, output, work->floors);
}

/* |e_f| <= sum over g of gains[f, g] |r_g|', from `work->gains` and `work->residual_norms`. */
static void steady_figures(Work *work, Answer *answer, int certified)
{
    double *errors = work->errors, *floors = work->floors, *figures = answer->output_errors;
    add_remainders(work);
    assemble_noise(work);
    bound_round_off(work);
    take_norms(work);
    for (int f = 0; f < FIELDS; f++) {
        floors[f] = dot(work->gains + f * FIELDS, work->noise, FIELDS);
        errors[f] = dot(work->gains + f * FIELDS, work->residual_norms, FIELDS) + floors[f];
        if (certified) continue;
        errors[f] += sqrt(squared_check(work, f));
        errors[f] = CELL->safeties[f] * errors[f] + CELL->margins[f] * work->norms[f];
        floors[f] *= CELL->safeties[f];
    }
#if HAS_SADDLE
    if (certified && CELL->n.low_modes) lower_by_modes(work);
#endif
    conclude(work, answer, quadratic_form(CELL->cross_norms, work->z, CELL->n.crossed), certified);
    write_output_errors(work, figures);
#if HAS_COMPLIANCE
    for (int i = 0; i < OUTPUTS && certified; i++)
        if (frame.compliant[i])
            figures[i] = lesser(figures[i], compliant_error(work, i, answer->outputs[i]));
#endif
#if HAS_DUALS
    if (certified) lower_by_duals(work, sum_of(work->noise, FIELDS), figures);
#endif
#if HAS_COMPLEX_OUTPUTS
    for (int i = 1; i < OUTPUTS; i++) /* both parts get the distance in the complex plane */
        if (frame.imaginary[i]) figures[i - 1] = figures[i] = hypot(figures[i - 1], figures[i]);
#endif
}
