/* From a parameter row to its cell and to theta. */

static int is_inside(const double *row)
{
    int inside = 1;
    for (int i = 0; i < PARAMETERS; i++) inside &= NAME_low[i] <= row[i] && row[i] <= NAME_high[i];
    return inside;
}

/* The cell of a row, or -1 for a row that may not be answered. */
static int locate(const double *row, int options)
{
#if HAS_MOVING_MESH
    if (!is_inside(row)) return -1; /* beyond the ranges, only Python can see a folded mesh */
#else
    if (!(is_inside(row) || (options & NAME_EXTRAPOLATE && all_finite(row, PARAMETERS)))) return -1;
#endif
#if HAS_CELLS
    int at = 0;
    for (int depth = 0; depth < frame.n.nodes && frame.nodes[3 * at] >= 0; depth++)
        at = frame.nodes[3 * at + (row[frame.nodes[3 * at]] < frame.thresholds[at] ? 1 : 2)];
    return frame.nodes[3 * at + 1];
#else
    return 0;
#endif
}

/* Run a group's tape at the points of some of its readings, and put those in theta. */
static void run_group(Work *work, int group, int first, int end)
{
    const int components = frame.components[group];
    double *theta = work->theta + frame.n.factors;
#if HAS_EXTERNAL_SLOPES
    clear(work->argument_sizes, sizeof work->argument_sizes / sizeof(double));
#endif
    clear(theta + first, end - first);
    for (int run = first; run < end; run += components) {
        for (int k = CELL->readings[run]; k < CELL->readings[run + components]; k++) {
#if HAS_STATES
            const int states = group < frame.stateful ? CELL->n.states : 0;
            for (int i = k * states; i < (k + 1) * states; i++)
                work->state[i] = dot(CELL->states + i * WIDTH, work->z, WIDTH);
#endif
            forward(work, group, k, work->values);
            add(theta + run, CELL->weights[k], work->values, components);
        }
    }
}

/* Put a group's readings in theta: all if `fine` is 1, else those of the solve.
   Returns 1 if they are finite. */
static int read_group(Work *work, int group, int fine)
{
    const int first = CELL->groups[3 * group], end = CELL->groups[3 * group + 1 + fine];
    double *theta = work->theta + frame.n.factors;
    run_group(work, group, first, end);
    const int is_finite = all_finite(theta + first, end - first);
#if HAS_PEAKS
    if (frame.peaks[group] && end > first) {
        int leader = first;
        for (int reading = first; reading < end; reading++)
            if (theta[reading] > theta[leader]) leader = reading;
        theta[first] = theta[leader], work->leaders[group] = leader;
    }
#endif
    return is_finite;
}

/* The slopes in z of the entries of theta that `read_group` has just filled for the solve.
   Of a peak, only the largest reading counts. */
static void derive_group(Work *work, int group)
{
    const int components = frame.components[group], states = CELL->n.states;
    int first = CELL->groups[3 * group], end = CELL->groups[3 * group + 1];
    double *slopes = work->slopes + first * WIDTH;
    clear(slopes, (end - first) * WIDTH);
#if HAS_PEAKS
    if (frame.peaks[group] && end > first) {
        first = work->leaders[group], end = first + 1;
        run_group(work, group, first, end);
    }
#endif
    for (int run = first; run < end; run += components) {
        for (int k = CELL->readings[run]; k < CELL->readings[run + components]; k++) {
            clear(work->adjoints, components * states);
            derive(work, group, k, work->adjoints);
            scale(work->adjoints, CELL->weights[k], components * states);
            for (int c = 0; c < components; c++)
                add_rows(slopes + (run - first + c) * WIDTH, work->adjoints + c * states,
                         CELL->states + k * states * WIDTH, states, WIDTH);
        }
    }
}

/* Switch on a run of the known vectors: the liftings, or the initial state. */
static void set_known(Work *work, int start, int end)
{
    for (int i = 0; i < KNOWN; i++)
        work->z[i] = start <= i && i < end ? work->theta[CELL->known_factors[i]] : 0;
}

/* Fill theta, but for the groups that read z, and the known part of z.
   Returns 1 if all is finite. */
static int prepare(Work *work, const double *row, double time, int fine)
{
    assign(work->point, 1, row, PARAMETERS);
    work->point[PARAMETERS] = time;
    affine_factors(work, work->theta);
    int is_finite = all_finite(work->theta, frame.n.factors);
#if HAS_GROUPS
    for (int group = frame.stateful; group < frame.n.groups; group++)
        is_finite &= read_group(work, group, fine);
#endif
    set_known(work, 0, CELL->n.lifts);
#if HAS_TENSORS
    sum_tensors(work);
#endif
    return is_finite;
}

/* Put share * theta[factors] in `work->gathered`. */
static void gather(Work *work, const int *factors, int count, double share)
{
    for (int i = 0; i < count; i++) work->gathered[i] = share * work->theta[factors[i]];
}
