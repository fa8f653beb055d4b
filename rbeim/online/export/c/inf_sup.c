/* Proven lower bounds on the inf-sup constant of the sum of c_j B_j, where c = c_x + i c_y. */

static double modulus(double real, double imaginary)
{
    return sqrt(real * real + imaginary * imaginary);
}

/* Turn the c_j of the semidefinite parts so that their phases lie evenly about the real axis.
   If all then have a positive real part, the matrix is coercive, and min-theta gives its
   constant. */
static double rotated_bound(const double *c_x, const double *c_y)
{
    const int parts = frame.n.wave_parts;
    double left_x = 0, left_y = 0, right_x = 0, right_y = 0, rest = 0, best = 0;
    for (int j = 0; j < parts; j++) {
        const double size = modulus(c_x[j], c_y[j]);
        rest += size * frame.wave_norms[j];
        if (!(size > 0 && frame.wave_norms[j] == 0)) continue;
        const double x = c_x[j] / size, y = c_y[j] / size;
        const int is_first = left_x == 0 && left_y == 0;
        if (is_first || left_x * y > left_y * x) left_x = x, left_y = y;
        if (is_first || right_x * y < right_y * x) right_x = x, right_y = y;
    }
    const double x = left_x + right_x, y = left_y + right_y;
    for (int k = 0; k < frame.n.rotations; k++) {
        double least = INFINITY;
        for (int j = 0; j < parts; j++) {
            const double real = x * c_x[j] + y * c_y[j], weight = frame.rotations[k * parts + j];
            if (real < 0 && frame.wave_norms[j] == 0) return -1;
            if (weight > 0) least = lesser(least, real * weight);
        }
        best = greater(best, least);
    }
    return best > 0 ? best / modulus(x, y) - rest : -1;
}

/* The best bound from an anchor a, for c = t a + d. `near` becomes the least singular value
   beside the terms at c: an upper bound if the anchors are two-sided, and else an estimate. */
static double anchored_bound(const double *c_x, const double *c_y, double *near)
{
    const int parts = frame.n.wave_parts;
    double best = -1;
    *near = 1;
    for (int k = 0; k < frame.n.wave_anchors; k++) {
        const double *anchor = frame.anchors + k * ANCHOR_COUNT * parts;
        const double *gaps = frame.gaps + k * GAP_COUNT;
        const double *f_x = anchor + ANCHOR_FIT_REAL * parts;
        const double *f_y = anchor + ANCHOR_FIT_IMAGINARY * parts;
        const double t_x = dot(f_x, c_x, parts) - dot(f_y, c_y, parts);
        const double t_y = dot(f_x, c_y, parts) + dot(f_y, c_x, parts);
        double low = INFINITY, high = -INFINITY, square = 0, rest = 0, size = 0, bound;
        double own = 0, least = INFINITY; /* the anchor's largest term, and the least such here */
        for (int j = 0; j < parts; j++) {
            const double a_x = anchor[ANCHOR_REAL * parts + j];
            const double a_y = anchor[ANCHOR_IMAGINARY * parts + j];
            const double d_x = c_x[j] - t_x * a_x + t_y * a_y, d_y = c_y[j] - t_x * a_y - t_y * a_x;
            const double weight = anchor[ANCHOR_WEIGHT * parts + j];
            size = greater(size, (fabs(c_x[j]) + fabs(c_y[j]) + fabs(d_x) + fabs(d_y)) * weight);
            if (frame.two_sided && fabs(a_x) * weight > ALIKE * own) {
                if (ALIKE * fabs(a_x) * weight > own) least = INFINITY;
                own = greater(own, fabs(a_x) * weight);
                least = lesser(least, fabs(c_x[j]) * weight);
            }
            if (frame.wave_norms[j] > 0) {
                rest += modulus(d_x, d_y) * frame.wave_norms[j];
            } else {
                low = lesser(low, d_x * weight), high = greater(high, d_x * weight);
                square = greater(square, (d_x * d_x + d_y * d_y) * weight * weight);
            }
        }
        if (!frame.two_sided) {
            const double above = modulus(t_x, t_y) * gaps[GAP_ABOVE], spread = sqrt(square) + rest;
            bound = above - spread;
            if (size > 0) *near = lesser(*near, (above + spread) / size);
        } else if (t_x > 0) {
            const double shift = (low + high) / 2, spread = (high - low) / 2 + rest;
            const double above = t_x * gaps[GAP_ABOVE] + shift;
            const double below = t_x * gaps[GAP_BELOW] - shift;
            const double up = greater(fabs(above), fabs(t_x * gaps[GAP_REACH_ABOVE] + shift));
            const double down = greater(fabs(below), fabs(t_x * gaps[GAP_REACH_BELOW] - shift));
            bound = lesser(above, below) - spread;
            if (least > 0) *near = lesser(*near, (lesser(up, down) + spread) / least);
        } else {
            continue;
        }
        best = greater(best, bound - ROUNDING * size);
    }
    return best;
}

/* At the current theta, with the nearness of `anchored_bound`. */
static double inf_sup_bound(Work *work, double *near)
{
    const int parts = frame.n.wave_parts, count = frame.n.wave_factors;
    double *c = work->wave;
    clear(c, 2 * parts);
    for (int j = 0; j < 2 * parts; j++)
        for (int q = 0; q < count; q++)
            c[j] += frame.wave_terms[j * count + q] * work->theta[frame.coupling_factors[q]];
    return greater(anchored_bound(c, c + parts, near), rotated_bound(c, c + parts));
}
