/* What every search shares: try a setting, and keep the best. */

/* A search stops below this |gamma|. */
#define THRESHOLD 0.005f
/* Stands in for a |gamma|^2 that is NaN or infinite, so that the first trial is always kept. */
#define WORST_POWER 1e38f

typedef struct {
    float controls[K];
    TwoPort s;
    float power; /* |gamma|^2 */
} Trial;

typedef struct {
    const Model *model;
    Complex load;
    float resolution; /* A |gamma| that is lost in the load's own uncertainty. */
    Trial best;
} Search;

static Response try_setting(Search *search, const float *controls)
{
    const TwoPort s = model_s(search->model, controls);
    const Response response = response_of(&s, search->load);
    const float power = lesser(c_power(response.gamma), WORST_POWER);
    if (power < search->best.power) {
        copy_setting(controls, search->best.controls);
        search->best.s = s;
        search->best.power = power;
    }
    return response;
}

SMALL int good_enough(const Search *search) { return search->best.power < square(THRESHOLD); }

/* Count through every combination of `digits`, the first fastest. Returns 0 after the last. */
static inline int advance(int *digits, const int *sizes)
{
    for (int k = 0; k < K; k++) {
        if (++digits[k] < sizes[k])
            return 1;
        digits[k] = 0;
    }
    return 0;
}
