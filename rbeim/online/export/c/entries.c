/* The functions that the header declares. */

/* Find the row's cell. Returns a status. */
static int enter(Work *work, const double *row, int options, Answer *answer)
{
    answer->cell = work->cell = locate(row, options);
    return answer->cell < 0 ? NAME_OUT_OF_RANGE : NAME_SOLVED;
}

#if HAS_STEPS
static void stamp(Answer *answer, long long steps)
{
    answer->time = (double)steps * frame.step;
#if HAS_LAST_TIME
    answer->past_training = steps > frame.steps;
#else
    answer->past_training = 0;
#endif
}

static int transient_query(const double *row, int options, int steps, Answer *answer, Work *work)
{
    int status = enter(work, row, options, answer);
    clear(work->totals, NAME_TOTALS);
    if (!status)
        status = march(work, row, !(options & NAME_NO_ESTIMATE), answer, 0, steps, work->z);
    stamp(answer, steps);
    return status ? fail(answer, status) : status;
}

int NAME_initial(const double *parameters, int options, NAME_answer *answer, NAME_work *all)
{
    return transient_query(parameters, options, 0, answer, all->parts);
}

int NAME_solve_with(const double *parameters, int options, NAME_answer *answer, NAME_work *all)
{
    return transient_query(parameters, options, frame.steps, answer, all->parts);
}
#else
int NAME_solve_with(const double *parameters, int options, NAME_answer *answer, NAME_work *all)
{
    Work *work = all->parts;
    int status = enter(work, parameters, options, answer);
#if HAS_NEWTON
    if (!status) status = nonlinear_query(work, parameters, !(options & NAME_NO_ESTIMATE), answer);
#else
    if (!status) status = linear_query(work, parameters, !(options & NAME_NO_ESTIMATE), answer);
#endif
    return status ? fail(answer, status) : status;
}
#endif

int NAME_solve(const double *parameters, NAME_answer *answer, NAME_work *all)
{
    return NAME_solve_with(parameters, 0, answer, all);
}

#if HAS_BASIS
void NAME_field(const NAME_answer *answer, double *field)
{
    fill(field, answer->cell < 0 ? NAN : 0, NAME_DOFS);
    if (answer->cell < 0) return;
    const int known = cells[answer->cell].n.known, size = cells[answer->cell].n.size;
    const double *vectors = basis.vectors + basis.first_vectors[answer->cell] * NAME_DOFS;
    add_rows(field, answer->known, vectors, known, NAME_DOFS);
    add_rows(field, answer->coefficients, vectors + known * NAME_DOFS, size, NAME_DOFS);
}
#endif

const char *NAME_message(int status)
{
    switch (status) {
    case NAME_SOLVED: return "solved";
    case NAME_OUT_OF_RANGE: return "a parameter is outside its range, or is not finite";
    case NAME_NOT_FINITE: return "a coefficient is not finite";
    case NAME_SINGULAR: return "the reduced system is singular";
    case NAME_DIVERGED: return "Newton's method did not converge";
    case NAME_RESONANT: return "a resonance without damping is too near for any answer";
    default: return "no such status";
    }
}
