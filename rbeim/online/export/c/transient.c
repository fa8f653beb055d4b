/* Time steps of the theta-scheme, with the error figure summed along the way. The initial state is
   carried exactly, as known vectors, so the error starts from zero. */

/* Put what the present state adds to the next step's load in `work->history`. */
static void remember(Work *work)
{
    assign(work->previous, 1, work->z, WIDTH);
    clear(work->history, SIZE);
    add_rows(work->history, work->z, work->inertia, WIDTH, SIZE);
#if HAS_EXPLICIT_SHARE
    const double rest = 1 - frame.implicitness;
    clear(work->explicit_, WIDTH * SIZE);
    add_stiffness(work, work->explicit_, rest);
    add_load(work, work->history, rest);
    subtract_product(work, work->history, work->explicit_, work->z, WIDTH, SIZE);
#if HAS_TENSORS
    subtract_tensors(work, work->history, rest);
#endif
#endif
}

/* Take theta at step `first`, and assemble the mass. At step 0, z is the initial state. */
static int begin(Work *work, const double *row, long long first, int fine)
{
    const int is_finite = prepare(work, row, (double)first * frame.step, fine);
    set_known(work, CELL->n.lifts, KNOWN);
    clear(UNKNOWNS, SIZE);
    clear(work->rate, WIDTH);
    clear(work->inertia, WIDTH * SIZE);
    combine(work, work->inertia, CELL->mass, CELL->mass_factors, CELL->n.mass, WIDTH * SIZE,
            1 / frame.step);
    return is_finite;
}

/* Bring the unknowns' backward differences up to this step. A first step, which may come from an
   initial state beside the basis, counts as none. */
static void take_differences(Work *work, int is_first)
{
    for (int i = 0; i < SIZE; i++) {
        double change = UNKNOWNS[i] - work->previous[KNOWN + i];
        for (int order = 0; order < frame.orders; order++) {
            double *entry = work->differences + order * SIZE + i;
            const double next = is_first ? 0 : change - *entry;
            *entry = is_first ? 0 : change, change = next;
        }
    }
}

/* Try a nonlinear step with the last factor, from the extrapolated last states.
   If it fails, z stays where it has got to only if its last correction was short. */
static int by_kept_factor(Work *work)
{
    double before = INFINITY;
    assign(work->anchor, 1, UNKNOWNS, SIZE);
    for (int order = 0; order < frame.orders; order++) {
        const double *change = work->differences + order * SIZE, size = norm(change, SIZE);
        if (!(size <= SMOOTH * before)) break;
        add(UNKNOWNS, 1, change, SIZE);
        before = size;
    }
    if (frame.timed_stiffness && !CELL->varying) assemble_operator(work, frame.implicitness);
    if (chord(work, frame.implicitness)) return 1;
    if (!(all_finite(work->defect, SIZE) && relative_size(work, work->step) < NEAR))
        assign(UNKNOWNS, 1, work->anchor, SIZE);
    return 0;
}

/* From z at one step to z at `step`. Returns a status.
   Unless it is to `refactor`, the factor and the differences are those of the step before. */
static int advance(Work *work, const double *row, long long step, int fine, int refactor)
{
    const double share = frame.implicitness;
    remember(work);
    if (!frame.timed) set_known(work, 0, CELL->n.lifts);
    else if (!prepare(work, row, (double)step * frame.step, fine)) return NAME_NOT_FINITE;
#if HAS_NEWTON
    add_rows(UNKNOWNS, work->previous, CELL->projections, KNOWN, SIZE);
    const int is_solved = !refactor && by_kept_factor(work);
    if (!(is_solved || newton(work, share))) return NAME_DIVERGED;
    take_differences(work, refactor);
    if ((fine || share < 1) && !read_nonlinear(work)) return NAME_NOT_FINITE;
#else
    if (refactor || frame.timed_stiffness) {
        assemble_operator(work, share);
        if (!factor_block(work, work->operator_)) return NAME_SINGULAR;
    }
    solve_factored(work, share);
#endif
    take_rate(work);
    return all_finite(work->z, WIDTH) ? NAME_SOLVED : NAME_SINGULAR;
}

/* Take `steps` steps from step `first`, whose state is `z` unless `first` is 0, and answer for the
   last. Returns a status. */
static int march(Work *work, const double *row, int fine, Answer *answer, long long first,
                 int steps, const double *z)
{
    int is_finite = begin(work, row, first, fine), refactor = 1;
    work->is_spare = 0;
    if (first) assign(work->z, 1, z, WIDTH);
    is_finite = is_finite && (frame.implicitness == 1 || read_nonlinear(work));
    if (!(is_finite && record(work, answer))) return NAME_NOT_FINITE;
    if (fine) {
        absolute(work->magnitudes, work->z, WIDTH);
        clear(work->gains, FIELDS * FIELDS);
        start_figures(work, first);
        if (!keeps_capacity(work, first)) SUM(TOTAL_UNPROVEN, 0, 0) = 1;
    }
    for (int at = 1; at <= steps; at++) {
        const int status = advance(work, row, first + at, fine, refactor);
        if (status) return status;
        if (!record(work, answer)) return NAME_NOT_FINITE;
        refactor = 0;
        if (!fine) continue;
        refactor = CELL->n.tail > 0; /* under a quadrature the gains come from this very tangent */
        work->is_spare = 1;
        if (at == 1 || refactor || CELL->varying || frame.quadratic || frame.timed_stiffness) {
            if (!has_proof(work, row, first + at)) {
                estimate_step_gains(work);
                SUM(TOTAL_UNPROVEN, 0, 0) = 1;
            }
            assemble_step_noise(work);
        }
        measure_step(work);
        work->is_spare = 0;
        accumulate(work);
#if HAS_DUALS
        if (!first && SUM(TOTAL_UNPROVEN, 0, 0) == 0) step_duals(work, at == 1);
#endif
    }
    leave_unestimated(answer);
    if (!fine) return NAME_SOLVED;
    if (!steps && !proven_gains(work, row)) SUM(TOTAL_UNPROVEN, 0, 0) = 1;
    errors_so_far(work);
    conclude(work, answer, SUM(TOTAL_CROSS_NORM, 0, 0), SUM(TOTAL_UNPROVEN, 0, 0) == 0);
    /* One step's error is at most that of the whole run so far. */
    scale(work->errors, 1 / sqrt(frame.step), FIELDS);
    write_output_errors(work, answer->output_errors);
#if HAS_DUALS
    scale(work->floors, 1 / sqrt(frame.step), FIELDS);
    if (steps && !first && SUM(TOTAL_UNPROVEN, 0, 0) == 0)
        lower_by_duals(work, 0, answer->output_errors);
#endif
    return NAME_SOLVED;
}
