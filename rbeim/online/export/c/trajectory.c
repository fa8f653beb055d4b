/* The error figure of a trajectory, summed step by step in the matrices of `work->totals`. */

#define SUM(total, f, g) work->totals[((total) * FIELDS + (f)) * FIELDS + (g)]

static void take_rate(Work *work)
{
    assign(work->rate, 1, work->z, WIDTH);
    add(work->rate, -1, work->previous, WIDTH);
    scale(work->rate, 1 / frame.step, WIDTH);
}

/* Sum a residual operator once, for the steps to reuse. */
static void assemble_rows(Work *work, double *out, const double *entries, const int *factors,
                          int terms)
{
    gather(work, factors, terms, 1);
    clear(out, WIDTH * ROWS);
    for (int band = 0; band < CELL->bands; band++) {
        const int length = band_length(work, band);
        for (int w = CELL->band_columns[band]; w < WIDTH; w++, entries += terms * length)
            add_rows(out + w * ROWS + band * CELL->band, work->gathered, entries, terms, length);
    }
}

static void steady_residual(Work *work, double *out)
{
    if (CELL->varying || frame.timed_stiffness) {
        residual_of(work, out);
        return;
    }
    clear(out, ROWS);
    add_residual_load(work, out);
    subtract_product(work, out, work->residual_operator, work->z, WIDTH, ROWS);
#if HAS_TENSORS
    subtract_residual_tensors(work, out);
#endif
}

/* The fastest rate, in 1/dt, at which a stiffness lets one basis function grow. */
static double growth(const Work *work, const double *columns)
{
    double rate = 0;
    for (int i = 0; i < SIZE; i++) {
        const int at = (KNOWN + i) * SIZE + i;
        if (work->inertia[at] != 0) rate = greater(rate, -columns[at] / work->inertia[at]);
    }
    return rate;
}

/* The gains of stiffness + mass/T: a step's own matrix would hide how errors pile up.
   With terms of degree two the stiffness may hold a growth, and twice its rate then joins 1/T. */
static void estimate_step_gains(Work *work)
{
    double *columns = work->jacobian, rate = 0;
    if (CELL->n.tail) { /* a law's stiffness is its tangent, which Newton's method has left there */
        add(columns, frame.implicitness / frame.steps - 1, work->inertia, WIDTH * SIZE);
        scale(columns, 1 / frame.implicitness, WIDTH * SIZE);
    } else {
        clear(columns, WIDTH * SIZE);
        add_stiffness(work, columns, 1);
#if HAS_TENSORS
        take_tensor_slopes(work);
        rate = growth(work, columns);
        add_tensor_slopes(work, columns, 0.5); /* times z, that is N(z) */
        rate = greater(rate, growth(work, columns));
#endif
        add(columns, 1.0 / frame.steps + 2 * rate, work->inertia, WIDTH * SIZE);
    }
    if (factor_block(work, columns)) estimate_gains(work);
    else fill(work->gains, INFINITY, FIELDS * FIELDS);
}

/* Fill `work->residual_norms` and `work->noise`, once `work->residual` lacks only the mass. */
static void measure_with_rate(Work *work)
{
    subtract_product(work, work->residual, work->residual_inertia, work->rate, WIDTH, ROWS);
    measure_residual(work);
    add_remainders(work);
    bound_round_off(work);
    for (int f = 0; f < FIELDS; f++)
        work->noise[f] += absolute_dot(work->previous_noise + f * WIDTH, work->previous, WIDTH) +
                          absolute_dot(work->rate_noise + f * WIDTH, work->rate, WIDTH);
}

/* The same for the step that has just been taken. */
static void measure_step(Work *work)
{
    steady_residual(work, work->residual_now);
    assign(work->residual, frame.implicitness, work->residual_now, ROWS);
#if HAS_EXPLICIT_SHARE
    add(work->residual, 1 - frame.implicitness, work->residual_before, ROWS);
    assign(work->residual_before, 1, work->residual_now, ROWS);
#endif
    measure_with_rate(work);
}

/* As `assemble_noise`, with the mass's share in this state, the last one and their rate. */
static void assemble_step_noise(Work *work)
{
    const int terms = CELL->n.residual_mass, *factors = CELL->residual_mass_factors;
    assemble_noise(work);
    for (int f = 0; f < FIELDS; f++) {
        double *of_last = work->previous_noise + f * WIDTH, *of_rate = work->rate_noise + f * WIDTH;
        clear(of_last, WIDTH);
        clear(of_rate, WIDTH);
        add_noise(work, of_last, factors, terms, CELL->mass_noise + f * terms * WIDTH,
                  1 / frame.step);
        add_noise(work, of_rate, factors, terms, CELL->rate_noise + f * terms * WIDTH, 1);
        add(work->state_noise + f * WIDTH, 1, of_last, WIDTH);
    }
}

/* Add the present step to the totals. */
static void accumulate(Work *work)
{
    take_norms(work);
    for (int f = 0; f < FIELDS; f++) {
        for (int g = 0; g < FIELDS; g++) {
            const double gain = work->gains[f * FIELDS + g], weight = frame.step * gain;
            SUM(TOTAL_RESIDUAL, f, g) += weight * squared(work->residual_norms[g] + work->noise[g]);
            SUM(TOTAL_ROUND_OFF, f, g) += weight * squared(work->noise[g]);
            SUM(TOTAL_GAIN, f, g) = greater(SUM(TOTAL_GAIN, f, g), gain);
        }
        SUM(TOTAL_KNOWN, f, 0) += frame.step * squared_check(work, f);
        SUM(TOTAL_NORM, f, 0) += frame.step * squared(work->norms[f]);
    }
    SUM(TOTAL_CROSS_NORM, 0, 0) +=
        frame.step * quadratic_form(CELL->cross_norms, work->z, CELL->n.crossed);
}

/* Fill `work->errors`, `floors` and `norms` for the whole run so far. For one field, the sum of
   dt |e|^2 is at most (the sum of dt |r|^2 / alpha) / min alpha. */
static void errors_so_far(Work *work)
{
    double *errors = work->errors, *floors = work->floors;
    for (int f = 0; f < FIELDS; f++) {
        errors[f] = sqrt(SUM(TOTAL_KNOWN, f, 0)), floors[f] = 0;
        work->norms[f] = sqrt(SUM(TOTAL_NORM, f, 0));
        for (int g = 0; g < FIELDS; g++) {
            errors[f] += sqrt(SUM(TOTAL_RESIDUAL, f, g) * SUM(TOTAL_GAIN, f, g));
            floors[f] += sqrt(SUM(TOTAL_ROUND_OFF, f, g) * SUM(TOTAL_GAIN, f, g));
        }
        if (SUM(TOTAL_UNPROVEN, 0, 0) == 0) continue;
        errors[f] = CELL->safeties[f] * errors[f] + CELL->margins[f] * work->norms[f];
        floors[f] *= CELL->safeties[f];
    }
}

/* The energy estimate needs one semidefinite mass, which a stepper's caller may change. */
static int keeps_capacity(Work *work, long long first)
{
#if HAS_PROOF
    double *kept = &SUM(TOTAL_COUNT, 0, 0);
    int is_same = 1;
    for (int term = 0; term < CELL->n.mass; term++) {
        is_same &= !first || kept[term] == work->theta[CELL->mass_factors[term]];
        kept[term] = work->theta[CELL->mass_factors[term]];
    }
    return is_same && lower_bound(work, 1) >= 0;
#else
    return 0; /* this model has no proof */
#endif
}

/* Fill `work->gains`, and say whether the bound holds at this step. */
static int has_proof(Work *work, const double *row, long long step)
{
    if (!proven_gains(work, row)) return 0;
#if HAS_BLOCKS
    for (int i = 0; i < FIELDS * FIELDS && step > 1; i++) /* they combine under constant gains */
        if (work->gains[i] != SUM(TOTAL_GAIN, 0, i)) return 0;
#endif
#if HAS_PROOF
    if (frame.timed_stiffness && step > frame.steps) return stabilities->method != METHOD_GIVEN;
#endif
    return 1;
}

/* Sum what the residuals of all steps share. */
static void assemble_residual(Work *work)
{
    assemble_rows(work, work->residual_inertia, CELL->residual_mass, CELL->residual_mass_factors,
                  CELL->n.residual_mass);
    if (!(CELL->varying || frame.timed_stiffness))
        assemble_rows(work, work->residual_operator, CELL->residual_stiffness,
                      CELL->residual_stiffness_factors, CELL->n.residual_stiffness);
}

/* Prepare the residuals of all steps, and count the error of the initial state. */
static void start_figures(Work *work, long long first)
{
    assemble_residual(work);
#if HAS_EXPLICIT_SHARE
    steady_residual(work, work->residual_before);
#endif
    for (int f = 0; f < FIELDS && !first; f++) SUM(TOTAL_RESIDUAL, f, f) += squared_check(work, f);
}
