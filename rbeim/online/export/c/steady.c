/* One steady query: theta, the solve, the outputs and the error figure. Each returns a status,
   and `fine` is 1 if the error is to be estimated. */

static int finish(Work *work, const double *row, int fine, Answer *answer)
{
    if (!all_finite(work->z, WIDTH)) return NAME_SINGULAR;
    if (!record(work, answer)) return NAME_NOT_FINITE;
    if (!fine) {
        leave_unestimated(answer);
        return NAME_SOLVED;
    }
#if HAS_DUALS
    measure_duals(work);
#endif
    residual_of(work, work->residual);
    const int certified = proven_gains(work, row);
    if (!certified) estimate_gains(work);
    measure_residual(work);
    steady_figures(work, answer, certified);
    return NAME_SOLVED;
}

static int linear_query(Work *work, const double *row, int fine, Answer *answer)
{
    if (!prepare(work, row, 0, fine | frame.resonant)) return NAME_NOT_FINITE;
#if HAS_TRIANGLE
    assemble_triangle(work);
#else
    assemble_operator(work, 1);
#endif
    if (!factor_block(work, work->operator_)) return NAME_SINGULAR;
    solve_factored(work, 1);
#if HAS_RESONANCES
    const double near = nearness(work);
    if (near < NEAR) {
        const int status = finish(work, row, 1, answer);
        if (status || is_lost(row, near, answer)) return NAME_RESONANT;
        if (!fine) leave_unestimated(answer);
        return NAME_SOLVED;
    }
#endif
    return finish(work, row, fine, answer);
}

/* All the readings of the nonlinear groups at z. */
static int read_nonlinear(Work *work)
{
    int is_finite = 1;
#if HAS_NONLINEAR_GROUPS
    for (int group = 0; group < frame.nonlinear; group++) is_finite &= read_group(work, group, 1);
#endif
    return is_finite;
}

static int nonlinear_query(Work *work, const double *row, int fine, Answer *answer)
{
    if (!prepare(work, row, 0, fine)) return NAME_NOT_FINITE;
    if (!solve_from_starts(work, row, fine)) return NAME_DIVERGED;
    if (fine && !read_nonlinear(work)) return NAME_NOT_FINITE;
    return finish(work, row, fine, answer);
}
