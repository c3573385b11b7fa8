/* The whole match: check the input, recover the load, search, and judge the answer.
 *
 * The headers below are parts of this one file. All in them is static, so exports never clash.
 */
#include <math.h>

#include "tuner.h"
#include "tuner_tables.h"

#if defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__
#error "Compile this file without -ffast-math: it would drop the checks for NaN and infinity."
#endif
typedef char int_must_have_32_bits[sizeof(int) >= 4 ? 1 : -1];

#include "tuner_numbers.h"
#include "tuner_domain.h"
#include "tuner_reflection.h"
#if NETWORK_NEEDED
#include "tuner_network.h"
#endif
#if RATIONAL_NEEDED
#include "tuner_rational.h"
#elif SWITCHED_NEEDED
#include "tuner_switched.h"
#else
#include "tuner_neural.h"
#endif
#include "tuner_model.h"
#include "tuner_uncertainty.h"
#if TOLERANCE_NEEDED
#include "tuner_tolerance.h"
#endif
#include "tuner_search.h"
#if DESCENT_NEEDED
#include "tuner_descent.h"
#endif
#if STARTS_NEEDED
#include "tuner_starts.h"
#endif
#if CLOSED_FORM_NEEDED
#include "tuner_closed_form.h"
#elif NEWTON_NEEDED
#include "tuner_newton.h"
#endif
#if WORDS_NEEDED
#include "tuner_words.h"
#elif LEVELS_NEEDED
#include "tuner_levels.h"
#endif

/* A reflection up to 1e19 has a finite square. */
#define LARGEST_POWER 1e38f
/* Even for a load that is not known at all, the setting should let the next reading through. */
#define COARSEST_RESOLUTION 0.5f

/* Keeps the present setting if that is usable, and takes the middle of the ranges if not. */
static tuner_result refusal(const float *present)
{
    tuner_result result;
    const float *kept = present && in_range(present) ? present : MIDDLE;
    nearest_setting(kept, result.controls);
    result.gamma = result.gamma_load = c_of(1, 0);
    result.gamma_error = ANYWHERE;
    result.gain = 0;
    result.status = TUNER_INVALID;
    return result;
}

/* `reading` is null for a load that was given. */
static tuner_result solve(const Model *model, Estimate estimate, const Reading *reading)
{
    const float resolution = lesser(reflection_error(&estimate) / SIGMAS, COARSEST_RESOLUTION);
    const Trial none = {{0}, {{0, 0}, {0, 0}, {0, 0}, {0, 0}}, INFINITY};
    Search search = {model, estimate.load, resolution, none};
#if WORDS_NEEDED
    search_words(&search, reading ? reading->controls : 0);
#elif LEVELS_NEEDED
    search_levels(&search);
#else
    search_ranges(&search);
#endif

    const Trial *best = &search.best;
    float stray = 0;
#if TOLERANCE_NEEDED
    stray = allow_for_tolerance(model, best->controls, &best->s, reading, &estimate);
#else
    (void)reading;
#endif
    const Response response = response_of(&best->s, estimate.load);
    const float error = tuned_error(&best->s, &estimate, model_sigma(model, best->controls), stray);

    tuner_result result;
    copy_setting(best->controls, result.controls);
    result.gamma = response.gamma;
    result.gamma_load = estimate.load;
    result.gamma_error = mismatch_error(input_reflection(&best->s, estimate.load), error);
    result.gain = transducer_gain(response, estimate.load);
    result.status = judge(c_abs(result.gamma), result.gamma_error, &estimate);
    return result;
}

tuner_result tuner_match(float frequency, tuner_complex gamma_in, const float *controls,
                         float noise)
{
    if (!(in_band(frequency) && c_power(gamma_in) <= LARGEST_POWER && controls &&
          in_range(controls) && noise >= 0 && noise < INFINITY))
        return refusal(controls);

    Model model;
    model_at(&model, frequency);
    Reading reading;
    reading.gamma = gamma_in;
    reading.controls = controls;
    reading.noise = noise;
    reading.s = model_s(&model, controls);
    reading.sigma = model_sigma(&model, controls);

    Estimate estimate = estimate_load(&reading, noise);
    /* With no knowledge of the load, aim at 50 ohm: that setting lets the next reading see it. */
    if (!is_informative(&estimate))
        estimate.load = c_of(0, 0);
    return solve(&model, estimate, &reading);
}

tuner_result tuner_match_load(float frequency, tuner_complex gamma_load)
{
    if (!(in_band(frequency) && c_power(gamma_load) <= LARGEST_POWER))
        return refusal(0);

    Model model;
    model_at(&model, frequency);
    const Estimate exact = {gamma_load, {0, 0}, {0, 0}};
    return solve(&model, exact, 0);
}
