/* The terms N(z) of degree two, such as convection, from their reduced tensors. */

static void read_columns(Work *work)
{
    for (int i = 0; i < CELL->n.read; i++) work->read[i] = work->z[CELL->tensor_columns[i]];
}

/* out -= share * N(z). It leaves the slopes of N in `work->tensor_slopes`. */
static void subtract_tensors(Work *work, double *out, double share)
{
    const int read = CELL->n.read, entries = CELL->n.tensor_entries;
    read_columns(work);
    clear(work->tensor_slopes, entries);
    for (int term = 0; term < CELL->n.tensors; term++) {
        assign(work->gathered, work->theta[CELL->tensor_factors[term]], work->read, read);
        add_rows(work->tensor_slopes, work->gathered, CELL->tensors + term * read * entries, read,
                 entries);
    }
    /* A term of degree two is half of its slopes times z. */
    assign(work->gathered, -share / 2, work->read, read);
    add_rows(out, work->gathered, work->tensor_slopes, read, SIZE);
}

/* After `subtract_tensors`, add share * dN/dz to a matrix that is stored by its columns. */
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
