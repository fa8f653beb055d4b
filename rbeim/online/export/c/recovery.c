/* The map from the readings of the living sensors to a state, by least squares. */

typedef NAME_answer Answer;
typedef NAME_work Work;

#define SENSORS NAME_SENSORS
#define MODES NAME_SIZE
#define OUTPUTS NAME_OUTPUTS
#define PARAMETERS NAME_PARAMETERS
#define IS_ALIVE(sensor) (work->sensors[sensor] > 0) /* -1 is dead, and 0 is not yet known */

/* Make vector j orthonormal to those before it, in two passes. With the vectors as the columns of
   QR, this gives column j of Q; and of inverse(R), as row j of `roots`. Returns R[j, j]. */
static double orthonormalise(double *vectors, int length, double *roots, int count, int j)
{
    double *vector = vectors + j * length, *root = roots + j * count;
    clear(root, count);
    root[j] = 1;
    for (int pass = 0; pass < 2; pass++) {
        for (int i = 0; i < j; i++) {
            const double share = dot(vectors + i * length, vector, length);
            add(vector, -share, vectors + i * length, length);
            add(root, -share, roots + i * count, count);
        }
    }
    const double pivot = norm(vector, length);
    scale(vector, 1 / pivot, length);
    scale(root, 1 / pivot, count);
    return pivot;
}

/* The number of leading modes that the living sensors hold steady. */
static int steady_modes(Work *work, int living)
{
    const double limit = living == SENSORS ? INFINITY : GROWTH * observer.amplification;
    double square = 0, first = 0;
    for (int s = 0; s < SENSORS; s++) first += squared(observer.mode_readings[s * MODES]);
    for (int j = 0; j < MODES; j++) {
        if (j == living) return j;
        for (int s = 0; s < SENSORS; s++)
            work->space[j * SENSORS + s] = IS_ALIVE(s) ? observer.mode_readings[s * MODES + j] : 0;
        const double pivot = orthonormalise(work->space, SENSORS, work->roots, MODES, j);
        /* The first mode is kept as long as it shows. */
        if (!(pivot > 1 / limit || (!j && pivot > 1e-8 * sqrt(first)))) return j;
        square += dot(work->roots + j * MODES, work->roots + j * MODES, MODES);
        if (j && !(sqrt(square) <= limit)) return j;
    }
    return MODES;
}

/* If the living sensors do not hold all modes steady, the number of leading modes is the one that
   does best on the samples. Returns 0 if they see nothing. */
static int least_squares(Work *work, int living)
{
    const int most = steady_modes(work, living), samples = observer.n.samples;
    double found[MODES], *worst = work->worst;
    if (!most) return 0;
    clear(worst, MODES);
    for (int k = 0; k < samples; k++) {
        clear(found, MODES);
        for (int j = 0; j < most; j++) {
            double along = 0, square = squared(observer.sample_distances[k]);
            for (int s = 0; s < SENSORS; s++)
                along += work->space[j * SENSORS + s] * observer.sample_readings[s * samples + k];
            add(found, along, work->roots + j * MODES, MODES);
            for (int i = 0; i < MODES; i++)
                square += squared(found[i] - observer.sample_coefficients[i * samples + k]);
            worst[j] = greater(worst[j], square);
        }
    }
    int last = most == MODES ? MODES - 1 : 0;
    for (int j = 1; j < most && most < MODES; j++)
        if (worst[j] < worst[last]) last = j;
    clear(work->inverse, SENSORS * MODES);
    for (int s = 0; s < SENSORS; s++)
        add_strips(work->inverse + s * MODES, work->space + s, SENSORS, work->roots, MODES,
                   last + 1, MODES);
    work->figures[0] = norm(work->inverse, SENSORS * MODES), work->figures[1] = sqrt(worst[last]);
    return 1;
}

static void estimate(const Work *work, Answer *answer)
{
    clear(answer->coefficients, MODES);
    add_rows(answer->coefficients, work->readings, work->inverse, SENSORS, MODES);
    for (int i = 0; i < OUTPUTS; i++)
        answer->outputs[i] = dot(observer.mode_outputs + i * MODES, answer->coefficients, MODES);
    answer->amplification = work->figures[0], answer->noise_free_error = work->figures[1];
}
