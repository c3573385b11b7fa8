/* One tuning cycle. Replace the two functions that stand in for the hardware.
 *
 *     cc -O2 -o example examples/tuner_example.c tuner.c -lm && ./example
 */
#include <stdio.h>

#include "../tuner.h"
#include "tuner_vectors.h"

static tuner_complex read_sensor(void) { return VECTORS[0].gamma_in; }

static void apply_setting(const float *controls)
{
    static const char *const names[] = TUNER_NAMES, *const units[] = TUNER_UNITS;
    for (int k = 0; k < TUNER_CONTROLS; k++)
        printf("%s = %g %s\n", names[k], (double)controls[k], units[k]);
}

int main(void)
{
    static const char *const statuses[] = {"OK", "NO_MATCH", "UNCERTAIN", "INVALID"};
    const float frequency = VECTORS[0].frequency, *present = VECTORS[0].present;
    const float noise = 1e-4f; /* The sigma of your sensor. The status allows for it. */

    const tuner_result result = tuner_match(frequency, read_sensor(), present, noise);
    if (result.status != TUNER_INVALID)
        apply_setting(result.controls);
    printf("%s: gamma = %.4f%+.4fj, within %.4f\n", statuses[result.status],
           (double)result.gamma.re, (double)result.gamma.im, (double)result.gamma_error);
    return 0;
}
