/* Carry the reading's noise and the model's error through to the tuned reflection.
 *
 * The load is a Moebius function of the reading, and the tuned reflection one of the load. So a
 * disc of possible readings maps to a disc, whose reach is known exactly.
 */

/* A status allows for so many sigma. */
#define SIGMAS 3.0f
/* Two passive reflections are never further apart. */
#define ANYWHERE 2.0f
/* Loss limits how sharply loads can be told apart near the rim of the Smith chart. */
#define LEAST_ABSORPTION 0.01f

typedef struct {
    Complex gamma;
    float noise;
    const float *controls; /* The setting at which it was read, */
    TwoPort s;             /* the model's S there, */
    float sigma;           /* and the RMS error of one entry. */
} Reading;

/* The true load is load + w reach / (1 + w bend), for some complex |w| <= 1. */
typedef struct {
    Complex load, reach, bend;
} Estimate;

/* The largest |w reach / (1 + w bend)| over |w| <= 1, up to ANYWHERE. */
static float furthest(float reach, Complex bend)
{
    const float margin = 1 - c_abs(bend);
    return reach < ANYWHERE * margin ? reach / margin : ANYWHERE;
}

static float load_error(const Estimate *estimate)
{
    return furthest(c_abs(estimate->reach), estimate->bend);
}

/* Even if three sigma reach anywhere, a passive load that one sigma still bounds is often right. */
static int is_informative(const Estimate *estimate)
{
    return load_error(estimate) < ANYWHERE ||
           (c_power(estimate->bend) < square(SIGMAS) && c_power(estimate->load) < 1);
}

/* How much of |gamma| the load's error can be worth, at the most sensitive setting. */
static float reflection_error(const Estimate *estimate)
{
    const float error = load_error(estimate);
    const float absorption = greater(1 - c_power(estimate->load), LEAST_ABSORPTION);
    return error < ANYWHERE ? error / absorption : INFINITY;
}

/* The error in the input reflection per unit of independent error in each entry of S. */
static float sensitivity(const TwoPort *s, Complex load)
{
    const float round_trip = c_power(c_div(load, echoes(s->s22, load)));
    return sqrtf((1 + c_power(s->s12) * round_trip) * (1 + c_power(s->s21) * round_trip));
}

static Estimate estimate_load(const Reading *reading, float noise)
{
    const TwoPort *s = &reading->s;
    const Complex echo = c_sub(reading->gamma, s->s11), through = c_mul(s->s12, s->s21);
    const Complex divisor = c_add(through, c_mul(echo, s->s22));
    Estimate estimate;
    estimate.load = c_div(echo, divisor);
    const float from_model = reading->sigma * sensitivity(s, estimate.load);
    const float radius = SIGMAS * sqrtf(square(noise) + square(from_model));
    estimate.reach = c_div(c_div(c_scale(through, radius), divisor), divisor);
    estimate.bend = c_div(c_scale(s->s22, radius), divisor);
    /* Through an open circuit the formulas give a sharp answer that means nothing. */
    if (c_abs(through) <= radius * LEAST_ABSORPTION || c_power(divisor) <= 0)
        estimate.bend.re = SIGMAS;
    return estimate;
}

/* How far the true reflection through `s` may lie from the predicted one. `sigma` is the model's
 * error in S, and `stray` the sigma that the unit's parts add to the reflection.
 */
static float tuned_error(const TwoPort *s, const Estimate *estimate, float sigma, float stray)
{
    const Complex loop = echoes(s->s22, estimate->load);
    const float reach = c_abs(c_mul(c_mul(s->s12, s->s21), estimate->reach)) / c_power(loop);
    const Complex bend = c_sub(estimate->bend, c_div(c_mul(s->s22, estimate->reach), loop));
    const float from_model = SIGMAS * sigma * sensitivity(s, estimate->load);
    const float error =
        sqrtf(square(furthest(reach, bend)) + square(from_model) + square(SIGMAS * stray));
    return error < ANYWHERE && load_error(estimate) < ANYWHERE ? error : ANYWHERE;
}

/* With q = 1 - conj(T) gamma, an error e moves the mismatch to the target T by
 * (1 - |T|^2) e / (q (q - conj(T) e)).
 */
static float mismatch_error(Complex reflection, float error)
{
    if (!TARGETED || error >= ANYWHERE)
        return error;
    const Complex q = echoes(c_conj(TARGET), reflection);
    return furthest((1 - c_power(TARGET)) * error / c_power(q), c_div(c_scale(TARGET, error), q));
}

static int judge(float magnitude, float error, const Estimate *estimate)
{
    if (magnitude + error < TUNER_LIMIT)
        return TUNER_OK;
    /* A load that seems unmatchable may be a misread of one that another setting would match. */
    const float least = magnitude - greater(reflection_error(estimate), error);
    return least < TUNER_LIMIT ? TUNER_UNCERTAIN : TUNER_NO_MATCH;
}
