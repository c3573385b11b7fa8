/* A network from the frequency and the controls to the real and imaginary parts of S. */

typedef struct {
    float frequency;
} Core;

static void core_at(Core *core, float frequency, const float *basis)
{
    (void)basis;
    core->frequency = frequency;
}

static Fraction core_fraction(const Core *core, const float *controls)
{
    float features[1 + K], s[8];
    features[0] = core->frequency;
    copy_setting(controls, features + 1);
    run_network(0, features, s);
    const Fraction fraction = {{{s[0], s[1]}, {s[2], s[3]}, {s[4], s[5]}, {s[6], s[7]}}, {1, 0}};
    return fraction;
}

/* The map holds all of this model's error. */
#define core_sigma(core, controls, mapped) (mapped)
