/* An impedance matcher for one model. Add the .c file of the same name to your build.
 *
 * Both calls use only the stack, keep no state, and end after a bounded number of steps.
 * Frequencies are in Hz, reflections are at 50 ohm, and controls are in the model's own units.
 */
#ifndef TUNER_H
#define TUNER_H

/* DOMAIN */

#define TUNER_OK 0        /* Matched, even if gamma is off by gamma_error. */
#define TUNER_NO_MATCH 1  /* The best setting found stays at or over the limit. */
#define TUNER_UNCERTAIN 2 /* Cannot tell. Apply the setting, read again, and call again. */
#define TUNER_INVALID 3   /* The input is not finite, out of band or out of range. */

#ifdef __cplusplus
extern "C" {
#endif

typedef struct {
    float re, im;
} tuner_complex;

typedef struct {
    float controls[TUNER_CONTROLS]; /* The new setting: always in range, and on the levels. */
    tuner_complex gamma;            /* The reflection there; with a target, the mismatch to it. */
    tuner_complex gamma_load;       /* The load that was solved for. */
    float gamma_error;              /* How far the truth may lie from gamma: 3 sigma, at most 2. */
    float gain;                     /* The share of the available power that reaches the load. */
    int status;
} tuner_result;

/* From the reflection read at port 1, with the setting `controls`, to the new setting.
 * `noise` is the sigma of the reading's circular complex noise. */
tuner_result tuner_match(float frequency, tuner_complex gamma_in, const float *controls,
                         float noise);

/* The best setting for a known load. */
tuner_result tuner_match_load(float frequency, tuner_complex gamma_load);

#ifdef __cplusplus
}
#endif

#endif
