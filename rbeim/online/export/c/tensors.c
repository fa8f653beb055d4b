/* The terms N(z) of degree two, such as convection, from their reduced tensors. A tensor is
   symmetric in the two entries of z that it reads, and is stored for the pairs j <= i alone. */

static void read_columns(Work *work)
{
    for (int i = 0; i < CELL->n.read; i++) work->read[i] = work->z[CELL->tensor_columns[i]];
}

/* Several terms are summed once for each theta, and not in each step of Newton's method. */
static void sum_tensors(Work *work)
{
    if (CELL->n.tensors < 2) return;
    for (int term = 0; term < CELL->n.tensors; term++)
        work->gathered[term] = work->theta[CELL->tensor_factors[term]];
    clear(work->tensor, CELL->n.pairs * SIZE);
    add_rows(work->tensor, work->gathered, CELL->tensors, CELL->n.tensors, CELL->n.pairs * SIZE);
}

/* A tensor, and the factor that makes it the sum of all terms. */
static const double *summed(const Work *work, double *factor)
{
    *factor = CELL->n.tensors == 1 ? work->theta[CELL->tensor_factors[0]] : 1;
    return CELL->n.tensors == 1 ? CELL->tensors : work->tensor;
}

/* out -= share * N(z). */
static void subtract_tensors(Work *work, double *out, double share)
{
    double factor;
    const double *pairs = summed(work, &factor);
    read_columns(work);
    for (int i = 0; i < CELL->n.read && CELL->n.tensors > 0; pairs += ++i * SIZE) {
        assign(work->gathered, -share * factor * work->read[i], work->read, i + 1);
        work->gathered[i] /= 2;
        add_rows(out, work->gathered, pairs, i + 1, SIZE);
    }
}

/* Put dN/dz in `work->tensor_slopes`. */
static void take_tensor_slopes(Work *work)
{
    double factor;
    const double *pairs = summed(work, &factor);
    read_columns(work);
    assign(work->gathered, factor, work->read, CELL->n.read);
    clear(work->tensor_slopes, CELL->n.read * SIZE);
    for (int i = 0; i < CELL->n.read && CELL->n.tensors > 0; pairs += ++i * SIZE) {
        add_rows(work->tensor_slopes + i * SIZE, work->gathered, pairs, i + 1, SIZE);
        add(work->tensor_slopes, work->gathered[i], pairs, i * SIZE);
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
