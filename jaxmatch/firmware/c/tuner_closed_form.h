/* The exact solution for two lumped controls.
 *
 * With x and y the controls scaled to [-1, 1], gamma = P(x, y) / Q(x, y), and P and Q are
 * bilinear. Write P = A(x) + B(x) y. Its roots have Im(A conj(B)) = 0 and y = -A / B.
 */

/* With no root in range, x is scanned so many times, each around the best of the last. */
#define SCANS 4
#define SCAN_POINTS 25

/* one + x * x + y * y + xy * x * y */
typedef struct {
    Complex one, x, y, xy;
} Bilinear;

typedef struct {
    float x, y, power;
} Point;

/* From its values at the corners: x is the low bit of their number, and y the high one. */
static Bilinear through_corners(const Complex *at, float scale)
{
    const Complex low = c_add(at[1], at[0]), low_slope = c_sub(at[1], at[0]);
    const Complex high = c_add(at[3], at[2]), high_slope = c_sub(at[3], at[2]);
    const Bilinear b = {
        c_scale(c_add(high, low), scale), c_scale(c_add(high_slope, low_slope), scale),
        c_scale(c_sub(high, low), scale), c_scale(c_sub(high_slope, low_slope), scale)};
    return b;
}

SMALL Complex offset_at(const Bilinear *b, float x) { return c_add(b->one, c_scale(b->x, x)); }
SMALL Complex slope_at(const Bilinear *b, float x) { return c_add(b->y, c_scale(b->xy, x)); }

static float power_at(const Bilinear *b, float x, float y)
{
    return c_power(c_add(offset_at(b, x), c_scale(slope_at(b, x), y)));
}

/* P, Q and the numerator of S21. */
static void reflection_fraction(const Search *search, Bilinear *top, Bilinear *bottom,
                                Bilinear *through)
{
    Complex p[4], q[4], t[4];
    float size = 0;
    for (int n = 0; n < 4; n++) {
        const float corner[K] = {n & 1 ? UPPER[0] : LOWER[0], n & 2 ? UPPER[1] : LOWER[1]};
        const Fraction f = model_fraction(search->model, corner);
        const Complex above = c_sub_mul(f.n.s11, c_div(determinant(&f.n), f.d), search->load);
        const Complex below = c_sub_mul(f.d, f.n.s22, search->load);
        p[n] = TARGETED ? c_sub_mul(above, TARGET, below) : above;
        q[n] = TARGETED ? c_sub_mul(below, c_conj(TARGET), above) : below;
        t[n] = f.n.s21;
        size += c_power(f.d);
    }
    /* Scaled to order one, because fourth powers follow. */
    const float scale = 1 / sqrtf(size);
    *top = through_corners(p, scale);
    *bottom = through_corners(q, scale);
    *through = through_corners(t, scale);
}

/* Both roots of a t^2 + b t + c, without cancellation; of complex roots, the real part. */
static void quadratic_roots(float a, float b, float c, float *roots)
{
    const float root = safe_sqrt(b * b - 4 * a * c), half = -(b + (b < 0 ? -root : root)) / 2;
    roots[0] = half / a;
    roots[1] = root > 0 ? c / half : roots[0];
}

/* At one x, the y in range with the least |gamma|^2, which is a ratio of quadratics in y. */
static Point line_minimum(const Bilinear *top, const Bilinear *bottom, float x)
{
    const Complex dp = slope_at(top, x), dq = slope_at(bottom, x);
    /* Measured from the resonance, or a float would cancel away a sharp one. */
    const float centre = clip(-c_div(offset_at(bottom, x), dq).re, -1, 1);
    const Complex p = c_add(offset_at(top, x), c_scale(dp, centre));
    const Complex q = c_add(offset_at(bottom, x), c_scale(dq, centre));
    const float p0 = c_power(p), p1 = 2 * c_dot(p, dp), p2 = c_power(dp);
    const float q0 = c_power(q), q1 = 2 * c_dot(q, dq), q2 = c_power(dq);
    float moves[4] = {0, 0, -2, 2}; /* To the two turning points, and past both ends. */
    quadratic_roots(p2 * q1 - p1 * q2, 2 * (p2 * q0 - p0 * q2), p1 * q0 - p0 * q1, moves);

    Point best = {x, 0, INFINITY};
    for (int n = 0; n < 4; n++) {
        const float y = clip(centre + moves[n], -1, 1);
        const float power = c_power(c_add(p, c_scale(dp, y - centre))) /
                            c_power(c_add(q, c_scale(dq, y - centre)));
        if (power < best.power) {
            best.y = y;
            best.power = power;
        }
    }
    return best;
}

static void improve(const Bilinear *top, const Bilinear *bottom, float x, Point *best)
{
    const Point point = line_minimum(top, bottom, clip(x, -1, 1));
    if (point.power < best->power)
        *best = point;
}

/* For each x the best y is exact, which leaves a search along x alone. */
static void best_in_range(const Bilinear *top, const Bilinear *bottom, const float *roots,
                          Point *best)
{
    const Bilinear swapped_top = {top->one, top->y, top->x, top->xy};
    const Bilinear swapped_bottom = {bottom->one, bottom->y, bottom->x, bottom->xy};
    for (int n = 0; n < 2; n++) {
        const float edge = n ? 1.0f : -1.0f;
        improve(top, bottom, line_minimum(&swapped_top, &swapped_bottom, edge).y, best);
        improve(top, bottom, roots[n], best);
    }
    float centre = 0, reach = 1;
    for (int scan = 0; scan < SCANS; scan++) {
        const float stride = 2 * reach / (SCAN_POINTS - 1);
        for (int n = 0; n < SCAN_POINTS; n++)
            improve(top, bottom, centre - reach + stride * (float)n, best);
        centre = best->x;
        reach = stride;
    }
}

static void search_ranges(Search *search)
{
    Bilinear top, bottom, through;
    reflection_fraction(search, &top, &bottom, &through);
    float roots[2], gains[2];
    quadratic_roots(c_cross(top.x, top.xy), c_cross(top.one, top.xy) + c_cross(top.x, top.y),
                    c_cross(top.one, top.y), roots);

    Point points[2];
    for (int n = 0; n < 2; n++) {
        const float x = clip(roots[n], -1, 1);
        const float y = clip(-c_div(offset_at(&top, x), slope_at(&top, x)).re, -1, 1);
        const float size = power_at(&bottom, x, y);
        const Point point = {x, y, lesser(power_at(&top, x, y) / size, INFINITY)};
        points[n] = point;
        gains[n] = power_at(&through, x, y) / size;
    }
    /* Of two roots in range, the one that loses less. */
    const int both = greater(points[0].power, points[1].power) < square(THRESHOLD);
    Point best = points[both ? gains[1] > gains[0] : points[1].power < points[0].power];
    if (best.power >= square(THRESHOLD))
        best_in_range(&top, &bottom, roots, &best);

    const float controls[K] = {within(0, LOWER[0] + (best.x + 1) / 2 * span(0)),
                               within(1, LOWER[1] + (best.y + 1) / 2 * span(1))};
    try_setting(search, controls);
}
