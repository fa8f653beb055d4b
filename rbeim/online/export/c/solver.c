/* Solve one reduced equation: share * (load - stiffness z - N(z)) + history - inertia z = 0.
   A steady problem has share 1, and neither history nor inertia. */

/* out += share * sum over q of theta[factors[q]] * slices[q]. */
static void combine(Work *work, double *out, const double *slices, const int *factors, int count,
                    int length, double share)
{
    gather(work, factors, count, share);
    add_rows(out, work->gathered, slices, count, length);
}

static void add_stiffness(Work *work, double *out, double share)
{
    combine(work, out, CELL->stiffness, CELL->stiffness_factors, CELL->n.stiffness, WIDTH * SIZE,
            share);
}

static void add_load(Work *work, double *out, double share)
{
    combine(work, out, CELL->load, CELL->load_factors, CELL->n.load, SIZE, share);
}

/* out -= A z, where row w of `columns` is column w of A. */
static void subtract_product(Work *work, double *out, const double *columns, const double *z,
                             int count, int length)
{
    assign(work->gathered, -1, z, count);
    add_rows(out, work->gathered, columns, count, length);
}

static void assemble_operator(Work *work, double share)
{
#if HAS_STEPS
    assign(work->operator_, 1, work->inertia, WIDTH * SIZE);
#else
    clear(work->operator_, WIDTH * SIZE);
#endif
    add_stiffness(work, work->operator_, share);
}

/* As much of a steady symmetric operator as `factor_block` and `solve_factored` read. */
static void assemble_triangle(Work *work)
{
    clear(work->operator_, CELL->triangle_entries);
    combine(work, work->operator_, CELL->triangles, CELL->stiffness_factors, CELL->n.stiffness,
            CELL->triangle_entries, 1);
}

static void assemble_load(Work *work, double share)
{
#if HAS_STEPS
    assign(work->load, 1, work->history, SIZE);
#else
    clear(work->load, SIZE);
#endif
    add_load(work, work->load, share);
}

/* Factorise the columns of the unknowns. */
static int factor_block(Work *work, const double *source)
{
#if HAS_SADDLE
    return factorise(work, source + KNOWN * SIZE, frame.symmetric, SADDLE_THRESHOLD);
#else
    return factorise(work, source + KNOWN * SIZE, frame.symmetric, THRESHOLD);
#endif
}

/* A linear solve, once the operator is assembled and factorised. */
static void solve_factored(Work *work, double share)
{
    assemble_load(work, share);
    assign(UNKNOWNS, 1, work->load, SIZE);
    subtract_product(work, UNKNOWNS, work->operator_, work->z, KNOWN, SIZE);
    substitute(work, UNKNOWNS);
}

/* Each term of the stiffness, applied to z. */
static void fill_images(Work *work)
{
    clear(work->images, CELL->n.stiffness * SIZE);
    for (int term = 0; term < CELL->n.stiffness; term++)
        add_rows(work->images + term * SIZE, work->z, CELL->stiffness + term * WIDTH * SIZE, WIDTH,
                 SIZE);
}

/* jacobian += sum over q of terms[q] (x) dtheta[factors[q]]/dz, over the nonlinear readings.
   It goes through the runs of terms whose readings follow each other. */
static void add_slopes(Work *work, const double *terms, const int *factors, int count)
{
    const int readings = CELL->groups[3 * frame.nonlinear - 1];
    for (int start = 0, end; start < count; start = end) {
        const int reading = factors[start] - frame.n.factors;
        end = start + 1;
        if (reading < 0 || reading >= readings) continue;
        while (end < count && factors[end] == factors[end - 1] + 1 &&
               factors[end] < frame.n.factors + readings)
            end++;
        for (int w = 0; w < WIDTH; w++)
            add_strips(work->jacobian + w * SIZE, work->slopes + reading * WIDTH + w, WIDTH,
                       terms + start * SIZE, SIZE, end - start, SIZE);
    }
}

/* Fill the defect at z and, if asked, the slopes of the readings. Returns 1 if it is finite.
   An operator that does not read z must have been assembled. */
static int evaluate(Work *work, double share, int derives)
{
#if HAS_NONLINEAR_GROUPS
    for (int group = 0; group < frame.nonlinear; group++) {
        if (!read_group(work, group, 0)) return 0;
        if (derives) derive_group(work, group);
    }
#endif
    if (CELL->varying) assemble_operator(work, share);
    assemble_load(work, share);
    assign(work->defect, 1, work->load, SIZE);
    subtract_product(work, work->defect, work->operator_, work->z, WIDTH, SIZE);
#if HAS_TENSORS
    if (derives) take_tensor_slopes(work), subtract_by_slopes(work, work->defect, share);
    else subtract_tensors(work, work->defect, share);
#endif
    return isfinite(norm(work->defect, SIZE)) != 0;
}

/* As `linearise`, where only z has changed since. */
static int linearise_again(Work *work, double share, int derives)
{
    const int is_finite = evaluate(work, share, derives);
    if (!(is_finite && derives)) return is_finite;
#if HAS_NONLINEAR_GROUPS
    clear(work->jacobian, WIDTH * SIZE);
    add_slopes(work, CELL->load, CELL->load_factors, CELL->n.load);
    if (CELL->varying) {
        fill_images(work);
        scale(work->images, -1, CELL->n.stiffness * SIZE);
        add_slopes(work, work->images, CELL->stiffness_factors, CELL->n.stiffness);
    }
    scale(work->jacobian, -share, WIDTH * SIZE);
    add(work->jacobian, 1, work->operator_, WIDTH * SIZE);
#else
    assign(work->jacobian, 1, work->operator_, WIDTH * SIZE);
#endif
#if HAS_TENSORS
    add_tensor_slopes(work, work->jacobian, share);
#endif
    return 1;
}

/* Fill the defect at z and, if asked, the Jacobian. Returns 1 if the defect is finite. */
static int linearise(Work *work, double share, int derives)
{
    if (!CELL->varying) assemble_operator(work, share);
    return linearise_again(work, share, derives);
}

/* Put in `work->reaches` the size of each field after a step, in the units of the unknowns.
   A known vector counts by its size before anything cancels, since that sets the round-off. */
static void take_reaches(Work *work)
{
    double *reaches = work->reaches, largest = 0;
    norms_by_field(UNKNOWNS, CELL->basis_fields, SIZE, reaches);
    norms_by_field(work->step, CELL->basis_fields, SIZE, work->step_norms);
    for (int field = 0; field < FIELDS; field++) {
        const double *sizes = CELL->sizes + field * WIDTH;
        double unit = INFINITY;
        for (int i = SIZE - 1; i >= 0; i--)
            if (CELL->basis_fields[i] == field) unit = sizes[KNOWN + i];
        for (int w = 0; w < KNOWN; w++) reaches[field] += fabs(work->z[w]) * sizes[w] / unit;
        reaches[field] += work->step_norms[field];
        largest = greater(largest, reaches[field]);
    }
    for (int field = 0; field < FIELDS; field++) {
        const double least = greater(VANISHED * largest, CELL->law_noise[field] / CONVERGED);
        reaches[field] = greater(reaches[field], least);
    }
}

/* The norm of a step or a defect, with each field over its reach, so that units drop out. */
static double relative_size(Work *work, const double *values)
{
    double *norms = work->step_norms, total = 0;
    norms_by_field(values, CELL->basis_fields, SIZE, norms);
    for (int field = 0; field < FIELDS; field++)
        if (norms[field] != 0) total += squared(norms[field] / work->reaches[field]);
    return sqrt(total);
}

/* Whether the factorised Jacobian's determinant has another sign than at every snapshot. */
static int is_turned(const Work *work)
{
    return has_negative_determinant(work) != (CELL->orientation == ORIENTATION_NEGATIVE);
}

/* Solve for `work->step` from the defect, take the reaches, and return its relative size. */
static double find_step(Work *work)
{
    assign(work->step, 1, work->defect, SIZE);
    substitute(work, work->step);
    take_reaches(work);
    return relative_size(work, work->step);
}

/* Iterate from z with the factor and the operator as they stand. Returns 1 if that converges.
   It gives up at the first step that shrinks too slowly, and does not take that one. So it ends
   long before the limit on the count. */
static int chord(Work *work, double share)
{
    double before = INFINITY;
    for (int taken = 0; taken < NEWTON_STEPS && evaluate(work, share, 0); taken++) {
        const double stride = find_step(work);
        if (!(stride <= KEPT * before || stride <= EXACT)) return 0;
        add(UNKNOWNS, 1, work->step, SIZE);
        const int is_last = stride <= CONVERGED && squared(stride) <= LEFT * before;
        if (stride <= EXACT || (taken ? is_last : stride <= FORESEEN)) {
            /* A factor that has become far too stiff takes short steps beside a large defect. */
            if (norm(work->defect, SIZE) <= BALANCED * norm(work->load, SIZE)) return 1;
            if (stride <= EXACT) return 0;
        }
        before = lesser(stride, 1);
    }
    return 0;
}

/* Damped Newton from z. Then the factor holds a Jacobian near z, and theta its readings. */
static int newton(Work *work, double share)
{
    int is_fresh = SIZE > 0; /* whether the Jacobian is that at z */
    double before = INFINITY; /* the last stride */
    int is_finite = linearise(work, share, is_fresh);
    if (!(is_finite && SIZE > 0)) return is_finite;
    for (int taken = 0; taken < NEWTON_STEPS; taken++) {
        if (is_fresh && !factor_block(work, work->jacobian)) return 0;
        const double stride = find_step(work), size = relative_size(work, work->defect);
        assign(work->base, 1, UNKNOWNS, SIZE);
        add(UNKNOWNS, 1, work->step, SIZE);
#if HAS_ORIENTATION
        if (CELL->orientation && !taken) {
            assign(work->predicted, 1, UNKNOWNS, SIZE);
            if (is_turned(work)) return 0;
        }
#endif
        if (stride <= CONVERGED && (is_fresh || squared(stride) <= pow(CONVERGED, 1.5) * before))
            return 1;
        is_fresh = stride > CHORD || stride > CONTRACTION * before;
        before = stride;
        for (double length = 1; length >= SHORTEST;) {
            is_finite = linearise_again(work, share, is_fresh);
            if (is_finite && relative_size(work, work->defect) <= (1 - DESCENT * length) * size)
                break;
            if (is_finite && stride <= STALLED) return 1;
            if (is_finite && CELL->n.tail > 0 && taken < TRUSTED_STEPS) break;
            length /= 2, is_fresh = 1;
            if (length < SHORTEST) return is_finite && stride <= NOISY;
            assign(UNKNOWNS, 1, work->base, SIZE);
            add(UNKNOWNS, length, work->step, SIZE);
        }
    }
    return 0;
}
