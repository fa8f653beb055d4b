/* A time-dependent model, advanced one step at a time. */

#if HAS_STEPS
/* When the parameters cross into another hp cell, fit the state to that cell's basis. For each
   field, one matrix gives the fit and another what the fit loses. */
static void follow_cell(Work *work, const NAME_state *state, double *z)
{
    const int before = cells[state->cell].n.width;
    const double *rows =
        transfers.matrices + transfers.starts[state->cell * NAME_CELLS + work->cell];
    for (int w = 0; w < WIDTH; w++, rows += before) z[w] = dot(rows, state->z, before);
    for (int f = 0; f < FIELDS; f++)
        for (int i = 0; i < before; i++, rows += before)
            SUM(TOTAL_KNOWN, f, 0) +=
                frame.steps * frame.step * squared(dot(rows, state->z, before));
    SUM(TOTAL_UNPROVEN, 0, 0) = 1;
}

void NAME_reset(NAME_state *state)
{
    state->steps = 0, state->cell = 0, state->is_unestimated = 0;
    clear(state->z, NAME_KNOWN + NAME_SIZE);
    clear(state->totals, NAME_TOTALS);
}

int NAME_step(const double *parameters, int options, NAME_state *state, NAME_answer *answer,
              NAME_work *all)
{
    Work *work = all->parts;
    const int fine = !(options & NAME_NO_ESTIMATE || state->is_unestimated);
    int status = enter(work, parameters, options, answer);
    stamp(answer, state->steps);
    if (status) return fail(answer, status);
    assign(work->totals, 1, state->totals, NAME_TOTALS);
    assign(work->previous, 1, state->z, WIDTH);
#if HAS_CELLS
    if (state->steps && state->cell != work->cell) follow_cell(work, state, work->previous);
#endif
    status = march(work, parameters, fine, answer, state->steps, 1, work->previous);
    if (status) return fail(answer, status);
    state->steps += 1, state->cell = work->cell, state->is_unestimated = !fine;
    assign(state->z, 1, work->z, WIDTH);
    assign(state->totals, 1, work->totals, NAME_TOTALS);
    stamp(answer, state->steps);
    return NAME_SOLVED;
}
#endif
