/* Compare this build with Python's answers. Run it with the compiler and flags of your firmware.
 *
 *     cc -O2 -o self_test examples/tuner_self_test.c tuner.c -lm && ./self_test
 */
#include <math.h>
#include <stdio.h>

#include "../tuner.h"
#include "tuner_vectors.h"

/* Rounding may tip a search into another valley, or a setting into another cell of the map. */
#define TIPPED_AT_MOST 2
/* How much higher |gamma| may be than Python allows for. */
#define WORSE_AT_MOST 0.01f
/* Settings this near, in shares of a range, have the same error, but for the map's rounding. */
#define SAME_SETTING 1e-3f
#define LEAST_ERROR_RATIO 0.9f

static float magnitude(tuner_complex z) { return sqrtf(z.re * z.re + z.im * z.im); }

static int same_setting(const float *one, const float *other)
{
    static const float lower[] = TUNER_LOWER, upper[] = TUNER_UPPER;
    for (int k = 0; k < TUNER_CONTROLS; k++)
        if (!(fabsf(one[k] - other[k]) <= SAME_SETTING * (upper[k] - lower[k])))
            return 0;
    return 1;
}

/* What differs from Python's answer, or null. */
static const char *fault_of(const Vector *vector)
{
    const tuner_result *python = &vector->python;
    const tuner_result found = tuner_match(vector->frequency, vector->gamma_in, vector->present, 0);
    const tuner_result known = tuner_match_load(vector->frequency, python->gamma_load);
    const tuner_complex miss = {found.gamma_load.re - python->gamma_load.re,
                                found.gamma_load.im - python->gamma_load.im};
    const float most = magnitude(python->gamma) + python->gamma_error + WORSE_AT_MOST;

    if (!(magnitude(miss) <= vector->load_slack))
        return "the load";
    if (!(magnitude(found.gamma) <= most && magnitude(known.gamma) <= most))
        return "the reflection";
    if (!same_setting(found.controls, python->controls))
        return 0;
    if (!(found.gamma_error >= LEAST_ERROR_RATIO * python->gamma_error))
        return "the error";
    return found.status == python->status ? 0 : "the status";
}

static int refuses_bad_input(const Vector *good)
{
    const tuner_complex unread = {NAN, 0};
    float unset[TUNER_CONTROLS] = {INFINITY};
    return tuner_match(good->frequency, unread, good->present, 0).status == TUNER_INVALID &&
           tuner_match(good->frequency, good->gamma_in, unset, 0).status == TUNER_INVALID &&
           tuner_match(NAN, good->gamma_in, good->present, 0).status == TUNER_INVALID &&
           tuner_match_load(2 * TUNER_HIGHEST_HZ + 1, good->gamma_in).status == TUNER_INVALID;
}

int main(void)
{
    const int count = (int)(sizeof VECTORS / sizeof VECTORS[0]);
    int differing = 0;
    for (int n = 0; n < count; n++) {
        const char *fault = fault_of(&VECTORS[n]);
        if (fault) {
            printf("vector %d: %s differs from Python's\n", n, fault);
            differing++;
        }
    }
    const int refuses = refuses_bad_input(&VECTORS[0]);
    const int passed = refuses && differing <= TIPPED_AT_MOST;
    printf("%s: %d of %d vectors agree, and bad input is %s\n", passed ? "passed" : "FAILED",
           count - differing, count, refuses ? "INVALID" : "taken for good");
    return !passed;
}
