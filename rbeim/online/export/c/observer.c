/* The functions that the header declares. */

/* Leave no number in the answer that could be taken for a result. Returns the status. */
static int fail(Answer *answer, int status)
{
    fill(answer->outputs, NAN, OUTPUTS);
    fill(answer->coefficients, NAN, MODES);
    fill(answer->residuals, NAN, SENSORS);
#if HAS_PRIOR
    fill(answer->output_errors, NAN, OUTPUTS);
    fill(answer->parameters, NAN, PARAMETERS);
    fill(answer->parameter_errors, NAN, PARAMETERS);
    answer->error = answer->misfit = NAN, answer->plausible = 0;
#else
    answer->amplification = answer->noise_free_error = NAN;
#endif
    return status;
}

int NAME_observe(const double *readings, NAME_answer *answer, NAME_work *work)
{
    int living = 0, has_changed = 0;
    for (int s = 0; s < SENSORS; s++)
        if (isinf(readings[s])) return fail(answer, NAME_INFINITE_READING);
    for (int s = 0; s < SENSORS; s++) {
        const int mark = isnan(readings[s]) ? -1 : 1;
        has_changed |= work->sensors[s] != mark;
        work->sensors[s] = mark, living += mark > 0;
        work->readings[s] = mark > 0 ? readings[s] : 0;
    }
#if HAS_PRIOR
    if (has_changed) work->sees = living && condition(work);
    if (!work->sees) return fail(answer, NAME_ALL_DEAD);
    posterior(work, answer);
#else
    if (has_changed) work->sees = least_squares(work, living);
    if (!work->sees) return fail(answer, NAME_ALL_DEAD);
    estimate(work, answer);
#endif
    if (!all_finite(answer->coefficients, MODES) || !all_finite(answer->outputs, OUTPUTS))
        return fail(answer, NAME_INFINITE_READING);
    for (int s = 0; s < SENSORS; s++)
        answer->residuals[s] =
            readings[s] - dot(observer.mode_readings + s * MODES, answer->coefficients, MODES);
    return NAME_SOLVED;
}

#if HAS_BASIS
void NAME_field(const NAME_answer *answer, double *field)
{
    clear(field, NAME_DOFS);
    add_rows(field, answer->coefficients, observer.modes, MODES, NAME_DOFS);
}
#endif

const char *NAME_message(int status)
{
    switch (status) {
    case NAME_SOLVED: return "solved";
    case NAME_INFINITE_READING: return "a reading is infinite or huge; NaN marks a dead sensor";
    case NAME_ALL_DEAD: return "every sensor that sees the field is dead";
    default: return "no such status";
    }
}
