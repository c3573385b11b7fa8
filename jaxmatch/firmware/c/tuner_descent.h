/* Levenberg-Marquardt within the ranges. Moves are in shares of each range.
 *
 * Far from a match gamma mostly circles the rim of the Smith chart. The residual r = gamma / t,
 * with t the transmitted wave, is nearly linear in a ladder's reactances and has the same zeros.
 * So a descent first seeks a zero of r; where there is none, it then lowers |gamma| itself.
 */

/* The most steps. In a narrow valley, differences lead to a zero more slowly than derivatives. */
#define SEEKING_STEPS 24
#define LOWERING_STEPS 12
/* Marquardt's lambda: at first, the least, and the least after a worse trial. */
#define FIRST_DAMPING 1e-5f
#define LEAST_DAMPING 1e-6f
#define RETRY_DAMPING 0.05f
/* A descent ends when its next move promises less than this much |gamma|. */
#define SETTLED 3e-4f
/* On the way to a zero, a move promises nearly all that is left; at least this share. */
#define SEEKING 0.05f
/* The share of a range over which a forward difference is taken. */
#define PROBE 3e-4f

/* value + gradient . d + d . curvature . d / 2, for a move d. */
typedef struct {
    float value, gradient[K], curvature[K][K];
} Quadratic;

SMALL int is_held(int k, int keep_levels) { return keep_levels && level_count(k) > 0; }

static float objective(Response at, int seeking)
{
    return c_power(at.gamma) / (seeking ? c_power(at.transfer) + TINY : 1);
}

/* The Gauss-Newton model of the objective, with the Jacobian J = t dr. */
static void expand(Search *search, const float *controls, Response at, int seeking,
                   int keep_levels, Quadratic *model)
{
    const float weight = seeking ? 1 / (c_power(at.transfer) + TINY)
                                 : fabsf(1 - c_power(at.gamma)) + 1e-5f;
    Complex jacobian[K];
    model->value = objective(at, seeking);
    for (int k = 0; k < K; k++) {
        Complex slope = jacobian[k] = c_of(0, 0);
        if (!is_held(k, keep_levels)) {
            float probe[K];
            copy_setting(controls, probe);
            probe[k] += (controls[k] < MIDDLE[k] ? PROBE : -PROBE) * span(k);
            const float per_move = span(k) / (probe[k] - controls[k]);
            const Response there = try_setting(search, probe);
            const Complex ratio = c_div(at.transfer, there.transfer);
            jacobian[k] = c_scale(c_sub(c_mul(ratio, there.gamma), at.gamma), per_move);
            slope = c_scale(c_sub(there.gamma, at.gamma), per_move);
            /* Exact where r and 1 / t are linear, which next to t = 0 they are not. */
            if (c_abs(c_sub(ratio, c_of(1, 0))) < 0.5f)
                slope = c_mul(slope, ratio);
        }
        model->gradient[k] =
            seeking ? 2 * weight * c_dot(jacobian[k], at.gamma) : 2 * c_dot(slope, at.gamma);
        for (int j = 0; j <= k; j++)
            model->curvature[k][j] = model->curvature[j][k] =
                2 * weight * c_dot(jacobian[k], jacobian[j]);
    }
}

/* The damped minimum, by Gaussian elimination. A fixed control keeps the move that it has. */
static void best_move(const Quadratic *model, float damping, const int *fixed, float *move)
{
    float rows[K][K];
    for (int i = 0; i < K; i++) {
        for (int j = 0; j < K; j++)
            rows[i][j] = fixed[i] ? 0 : model->curvature[i][j];
        rows[i][i] = fixed[i] ? 1 : rows[i][i] * (1 + damping) + TINY;
        move[i] = fixed[i] ? move[i] : -model->gradient[i];
    }
    for (int pivot = 0; pivot < K; pivot++) {
        for (int i = 0; i < K; i++) {
            const float factor = i == pivot ? 0 : rows[i][pivot] / rows[pivot][pivot];
            for (int j = pivot; j < K; j++)
                rows[i][j] -= factor * rows[pivot][j];
            move[i] -= factor * move[pivot];
        }
    }
    for (int i = 0; i < K; i++)
        move[i] = fabsf(move[i] / rows[i][i]) < INFINITY ? move[i] / rows[i][i] : 0;
}

/* Controls that press on a bound are held. The first to meet one stops, and the rest make up. */
static void bounded_move(const Quadratic *model, const float *controls, float damping,
                         int keep_levels, float *move)
{
    int fixed[K], first = -1;
    for (int k = 0; k < K; k++) {
        fixed[k] = is_held(k, keep_levels) || (controls[k] <= LOWER[k] && model->gradient[k] > 0) ||
                   (controls[k] >= UPPER[k] && model->gradient[k] < 0);
        move[k] = 0;
    }
    best_move(model, damping, fixed, move);
    float least_room = 1, stop = 0;
    for (int k = 0; k < K; k++) {
        const float reach = ((move[k] > 0 ? UPPER[k] : LOWER[k]) - controls[k]) / span(k);
        if (!fixed[k] && fabsf(reach) < least_room * fabsf(move[k])) {
            least_room = fabsf(reach / move[k]);
            first = k;
            stop = reach;
        }
    }
    if (first >= 0) {
        fixed[first] = 1;
        /* A little past the bound, so that clipping lands on it exactly. */
        move[first] = stop * (1 + PROBE);
        best_move(model, damping, fixed, move);
    }
}

/* Leaves `controls` where the descent ended. */
static void descend(Search *search, float *controls, int seeking, int keep_levels, int steps)
{
    Response at = try_setting(search, controls);
    float damping = FIRST_DAMPING;
    Quadratic model;
    for (int n = 0, moved = 1; n < steps && !good_enough(search); n++) {
        if (moved)
            expand(search, controls, at, seeking, keep_levels, &model);
        float move[K], trial[K], promise = 0;
        bounded_move(&model, controls, damping, keep_levels, move);
        for (int k = 0; k < K; k++) {
            promise -= model.gradient[k] * move[k];
            trial[k] = is_held(k, keep_levels) ? controls[k]
                                               : within(k, controls[k] + move[k] * span(k));
        }
        /* Near |gamma| = 1 real progress shows as very little |gamma|. */
        const float scale = sqrtf(model.value) * (fabsf(1 - model.value) + 0.01f);
        if (!(promise > (seeking ? SEEKING * model.value : SETTLED * scale)))
            return;
        const Response there = try_setting(search, trial);
        moved = objective(there, seeking) < model.value;
        damping = moved ? greater(damping / 8, LEAST_DAMPING) : greater(damping * 6, RETRY_DAMPING);
        if (moved) {
            copy_setting(trial, controls);
            at = there;
        }
    }
}

/* Seek a zero if asked to and if two controls are free, and then lower |gamma|. */
static void descend_from(Search *search, float *start, int seek, int keep_levels)
{
    const int free_count = keep_levels ? K - STEPPED : K;
    if (seek && free_count >= 2 && !good_enough(search))
        descend(search, start, 1, keep_levels, SEEKING_STEPS);
    if (!good_enough(search))
        descend(search, start, 0, keep_levels, LOWERING_STEPS);
}
