/* The allowance for round-off in a residual, from the tables that the build has made. */

/* out += share * sum over q of |theta[factors[q]]| * table[q]. */
static void add_noise(Work *work, double *out, const int *factors, int count, const double *table,
                      double share)
{
    for (int q = 0; q < count; q++) work->gathered[q] = share * fabs(work->theta[factors[q]]);
    add_rows(out, work->gathered, table, count, WIDTH);
}

/* The sum over q of |theta[factors[q]]| * sizes[q]. */
static double weighted_size(const Work *work, const int *factors, int count, const double *sizes)
{
    double total = 0;
    for (int q = 0; q < count; q++) total += fabs(work->theta[factors[q]]) * sizes[q];
    return total;
}

/* Put in `work->state_noise` what each entry of |z| may add to each field's residual.
   The rounding of the field itself is an error and no residual, so it enters over the gain. */
static void assemble_noise(Work *work)
{
    const int terms = CELL->n.residual_stiffness;
    for (int field = 0; field < FIELDS; field++) {
        double *row = work->state_noise + field * WIDTH;
        const double direct = CELL->rounding / work->gains[field * FIELDS + field];
        assign(row, direct, CELL->sizes + field * WIDTH, WIDTH);
        add_noise(work, row, CELL->residual_stiffness_factors, terms,
                  CELL->stiffness_noise + field * terms * WIDTH, 1);
    }
}

/* Put in `work->noise` what rounding may add to each residual, after `assemble_noise`. */
static void bound_round_off(Work *work)
{
    const int loads = CELL->n.residual_load;
    absolute(work->magnitudes, work->z, WIDTH);
    for (int field = 0; field < FIELDS; field++) {
        double noise = dot(work->state_noise + field * WIDTH, work->magnitudes, WIDTH);
#if HAS_QUADRATURE
        if (CELL->n.tail) noise += CELL->law_noise[field] / work->gains[field * FIELDS + field];
#endif
        noise += weighted_size(work, CELL->residual_load_factors, loads,
                               CELL->load_noise + field * loads);
#if HAS_NOISE_GRAMS
        const int count = CELL->n.noise_grams / FIELDS;
        for (int term = 0; term < count; term++) {
            const double *gram = CELL->noise_grams + (field * count + term) * WIDTH * WIDTH;
            noise += fabs(work->theta[CELL->residual_stiffness_factors[term]]) *
                     sqrt(fabs(quadratic_form(gram, work->z, WIDTH)));
        }
#endif
        work->noise[field] = noise > 0 && noise < LEAST_NOISE ? LEAST_NOISE : noise;
    }
}
