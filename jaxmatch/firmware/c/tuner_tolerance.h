/* What parts that differ from the model's do to a reflection, judged from S alone.
 *
 * With the incident waves a and the outgoing waves b, the parts store W = |b^H (f dS/df) a|. Per
 * unit of tolerance, var gamma = sum over the controls of |c dgamma/dc|^2 + (kappa W)^2.
 */

/* Kappa: the root sum of squares of the parts' energies, over their plain sum. */
#define CONCENTRATION 0.45f
/* The share of that variance from parts next to the load, which act alike at every setting. */
#define BY_THE_LOAD 0.15f
/* Otherwise the correlation falls over this share of a range, and by this for each switch moved. */
#define CORRELATION_LENGTH 0.3f
#define ACROSS_A_STEP 0.8f
/* Derivatives are central differences over this share of a value. The margin covers their error. */
#define NUDGE 3e-4f
#define NUDGE_MARGIN 1.02f

typedef struct {
    Complex of_scales[K]; /* c dgamma/dc */
    float of_parts;       /* kappa W */
    Complex t;            /* dgamma/dload */
} Effects;

/* Between two codes of a switch, S has no derivative. */
static int is_smooth(int k) { return LUMPED || level_count(k) == 0; }

/* The change of b = S a per relative change of variable n: the frequency, and then each control.
 * The cables are no parts of the unit, so their turning is left out.
 */
static void wave_slopes(const Model *model, const float *controls, int n, Complex a2, Complex *db)
{
    const float value = n ? controls[n - 1] : model->frequency;
    const float nudge = lesser(NUDGE * fabsf(value), LARGEST_NUDGES[n]);
    const float ends[2] = {value - nudge, value + nudge};
    db[0] = db[1] = c_of(0, 0);
    if (!(ends[1] > ends[0]) || (n && !is_smooth(n - 1)))
        return;
    for (int end = 0; end < 2; end++) {
        Model nearby = *model;
        float setting[K];
        copy_setting(controls, setting);
        if (n)
            setting[n - 1] = ends[end];
        else
            model_at(&nearby, ends[end]);
        const TwoPort s = turned(model_s(&nearby, setting), c_div(model->turn[0], nearby.turn[0]),
                                 c_div(model->turn[1], nearby.turn[1]));
        db[0] = c_sub(c_add_mul(s.s11, s.s12, a2), db[0]);
        db[1] = c_sub(c_add_mul(s.s21, s.s22, a2), db[1]);
    }
    for (int port = 0; port < 2; port++)
        db[port] = c_scale(db[port], value / (ends[1] - ends[0]));
}

static Effects effects_of(const Model *model, const float *controls, const TwoPort *s, Complex load)
{
    const Complex loop = echoes(s->s22, load), b2 = c_div(s->s21, loop), a2 = c_mul(b2, load);
    const Complex back = c_div(s->s12, loop), echo = c_mul(back, load);
    const Complex b1 = c_add_mul(s->s11, s->s12, a2);
    Effects effects;
    effects.t = c_mul(b2, back);

    Complex db[2];
    wave_slopes(model, controls, 0, a2, db);
    const Complex stored = c_add_mul(c_mul(c_conj(b1), db[0]), c_conj(b2), db[1]);
    /* Loss hides energy from b, but the parts cannot move gamma by more than they store. */
    float energy = greater(c_abs(stored), c_abs(c_add_mul(db[0], echo, db[1])));
    /* A model of one frequency has no such derivative. It gets a quarter wave of line. */
    if (energy <= 0)
        energy = PI * (1 + c_power(a2));
    for (int k = 0; k < K; k++) {
        wave_slopes(model, controls, 1 + k, a2, db);
        effects.of_scales[k] = c_add_mul(db[0], echo, db[1]);
        if (LUMPED)
            energy -= c_abs(effects.of_scales[k]);
    }
    effects.of_parts = CONCENTRATION * greater(0, energy);
    return effects;
}

static float variance_of(const Effects *effects)
{
    float variance = square(effects->of_parts);
    for (int k = 0; k < K; k++)
        variance += c_power(effects->of_scales[k]);
    return variance;
}

/* The correlation between what the fixed parts' errors do at two settings. */
static float correlation_of(const float *before, const float *after)
{
    float distance = 0, switches = 1;
    for (int k = 0; k < K; k++) {
        const float move = (after[k] - before[k]) / span(k);
        distance += square(move / CORRELATION_LENGTH);
        if (fabsf(move) > 0 && !is_smooth(k))
            switches *= ACROSS_A_STEP;
    }
    return BY_THE_LOAD + (1 - BY_THE_LOAD) * expf(-distance / 2) * switches;
}

/* Returns the sigma that the parts add at the new setting, and widens the estimate of the load.
 *
 * An error e1 in the reading moves the load by e1 / t1, and leaves e0 - e1 t0 / t1 at the new
 * setting. What the two share cancels, so both are scaled to add up to that as if independent.
 */
static float allow_for_tolerance(const Model *model, const float *controls, const TwoPort *s,
                                 const Reading *reading, Estimate *estimate)
{
    const float tolerance = NUDGE_MARGIN * TUNER_TOLERANCE;
    const Effects after = effects_of(model, controls, s, estimate->load);
    if (!reading)
        return tolerance * sqrtf(variance_of(&after));

    const Effects before = effects_of(model, reading->controls, &reading->s, estimate->load);
    float covariance = correlation_of(reading->controls, controls) * after.of_parts *
                       c_abs(before.t) * before.of_parts * c_abs(after.t);
    for (int k = 0; k < K; k++)
        covariance +=
            c_dot(c_mul(after.of_scales[k], before.t), c_mul(before.of_scales[k], after.t));
    const float if_independent =
        variance_of(&after) * c_power(before.t) + variance_of(&before) * c_power(after.t);
    const float scale = square(tolerance) * (1 - 2 * covariance / (if_independent + TINY));

    const float noise = safe_sqrt(square(reading->noise) + scale * variance_of(&before));
    if (load_error(estimate) < ANYWHERE)
        *estimate = estimate_load(reading, noise);
    return safe_sqrt(scale * variance_of(&after));
}
