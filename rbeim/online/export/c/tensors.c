/* The terms N(z) of degree two, such as convection, from their reduced tensors. A tensor is
   symmetric in the two entries of z that it reads, and is stored for the pairs j <= i alone. */

static void read_columns(Work *work)
{
    for (int i = 0; i < CELL->n.read; i++) work->read[i] = work->z[CELL->tensor_columns[i]];
}

/* Where it pays, the terms are summed once for each theta, and not in each of Newton's steps. */
static void sum_tensors(Work *work)
{
    if (!CELL->is_summed) return;
    for (int term = 0; term < CELL->n.tensors; term++)
        work->gathered[term] = work->theta[CELL->tensor_factors[term]];
    clear(work->tensor, CELL->n.pairs * SIZE);
    add_rows(work->tensor, work->gathered, CELL->tensors, CELL->n.tensors, CELL->n.pairs * SIZE);
}

/* The terms of the equation. Their sum, if it has been taken, is the only one. */
static int tensor_count(const Work *work)
{
    return CELL->is_summed ? 1 : CELL->n.tensors;
}

/* The pairs of one of those, and its factor. */
static const double *tensor_term(const Work *work, int term, double *factor)
{
    *factor = CELL->is_summed ? 1 : work->theta[CELL->tensor_factors[term]];
    return CELL->is_summed ? work->tensor : CELL->tensors + term * CELL->n.pairs * SIZE;
}

/* out -= share * N(z). */
static void subtract_tensors(Work *work, double *out, double share)
{
    read_columns(work);
    for (int term = 0; term < tensor_count(work); term++) {
        double factor;
        const double *pairs = tensor_term(work, term, &factor);
        for (int i = 0; i < CELL->n.read; pairs += ++i * SIZE) {
            assign(work->gathered, -share * factor * work->read[i], work->read, i + 1);
            work->gathered[i] /= 2;
            add_rows(out, work->gathered, pairs, i + 1, SIZE);
        }
    }
}

/* Put dN/dz in `work->tensor_slopes`. */
static void take_tensor_slopes(Work *work)
{
    read_columns(work);
    clear(work->tensor_slopes, CELL->n.read * SIZE);
    for (int term = 0; term < tensor_count(work); term++) {
        double factor;
        const double *pairs = tensor_term(work, term, &factor);
        assign(work->gathered, factor, work->read, CELL->n.read);
        for (int i = 0; i < CELL->n.read; pairs += ++i * SIZE) {
            add_rows(work->tensor_slopes + i * SIZE, work->gathered, pairs, i + 1, SIZE);
            add(work->tensor_slopes, work->gathered[i], pairs, i * SIZE);
        }
    }
}

/* out -= share * N(z), after `take_tensor_slopes`: N is half of its slopes times z. */
static void subtract_by_slopes(Work *work, double *out, double share)
{
    assign(work->gathered, -share / 2, work->read, CELL->n.read);
    add_rows(out, work->gathered, work->tensor_slopes, CELL->n.read, SIZE);
}

/* After `take_tensor_slopes`, add share * dN/dz to a matrix that is stored by its columns. */
static void add_tensor_slopes(const Work *work, double *columns, double share)
{
    for (int i = 0; i < CELL->n.read; i++)
        add(columns + CELL->tensor_columns[i] * SIZE, share, work->tensor_slopes + i * SIZE, SIZE);
}

/* out -= N(z), in the rows that measure the residual. */
static void subtract_residual_tensors(Work *work, double *out)
{
    const double *pairs = CELL->residual_tensors;
    read_columns(work);
    for (int term = 0; term < CELL->n.tensors; term++) {
        const double factor = work->theta[CELL->tensor_factors[term]];
        for (int i = 0; i < CELL->n.read; i++) {
            assign(work->gathered, -factor * work->read[i], work->read, i + 1);
            add_rows(out, work->gathered, pairs, i + 1, ROWS);
            pairs += (i + 1) * ROWS;
        }
    }
}
