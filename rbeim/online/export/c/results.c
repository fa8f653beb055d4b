/* Write a solution into an answer. */

static void leave_unestimated(Answer *answer)
{
    fill(answer->output_errors, NAN, OUTPUTS);
    fill(answer->field_errors, NAN, FIELDS);
    answer->error = answer->relative_error = NAN;
    answer->certified = 0;
}

/* Leave no number in the answer that could be taken for a result. Returns the status. */
static int fail(Answer *answer, int status)
{
    fill(answer->outputs, NAN, OUTPUTS);
    fill(answer->coefficients, NAN, NAME_SIZE);
    fill(answer->known, NAN, NAME_KNOWN);
    leave_unestimated(answer);
    return status;
}

/* Write z and the outputs. Returns 1 if they are finite. */
static int record(Work *work, Answer *answer)
{
    assign(answer->known, 1, work->z, KNOWN);
    assign(answer->coefficients, 1, UNKNOWNS, SIZE);
#if HAS_CELLS
    clear(answer->known + KNOWN, NAME_KNOWN - KNOWN);
    clear(answer->coefficients + SIZE, NAME_SIZE - SIZE);
#endif
    return write_outputs(work, answer->outputs);
}
