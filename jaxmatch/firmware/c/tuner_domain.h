/* The band, and the controls' ranges and levels. */

#define K TUNER_CONTROLS

/* NaN fails both checks. Their edges allow for rounding. */
static int in_band(float frequency) { return frequency >= BAND[0] && frequency <= BAND[1]; }

static int in_range(const float *controls)
{
    for (int k = 0; k < K; k++)
        if (!(controls[k] >= LEAST[k] && controls[k] <= MOST[k]))
            return 0;
    return 1;
}

SMALL float span(int k) { return UPPER[k] - LOWER[k]; }
SMALL float within(int k, float setting) { return clip(setting, LOWER[k], UPPER[k]); }
/* A setting scaled so that its range is [-1, 1]. */
SMALL float to_unit(int k, float setting) { return (setting - MIDDLE[k]) * SCALE[k]; }

/* A continuous control has no levels. */
SMALL int level_count(int k) { return STEPPED ? FIRST_LEVEL[k + 1] - FIRST_LEVEL[k] : 0; }
SMALL const float *levels_of(int k) { return LEVELS + FIRST_LEVEL[k]; }

/* The lower one in a tie. */
static int nearest_level(int k, float setting)
{
    const float *levels = levels_of(k);
    const int above = count_up_to(levels, level_count(k) - 1, setting);
    return above > 0 && setting - levels[above - 1] <= levels[above] - setting ? above - 1 : above;
}

static void nearest_setting(const float *from, float *to)
{
    for (int k = 0; k < K; k++)
        to[k] = level_count(k) ? levels_of(k)[nearest_level(k, from[k])] : within(k, from[k]);
}

SMALL void copy_setting(const float *from, float *to)
{
    for (int k = 0; k < K; k++)
        to[k] = from[k];
}
