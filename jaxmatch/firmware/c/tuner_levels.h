/* The best levels of stepped controls.
 *
 * Rounding is not enough: a match lies in a narrow valley that runs across the levels.
 */

/* Try every combination of the `reach` levels around `centre` on each stepped control. Each gets
 * its own search of the other controls.
 */
static void try_levels(Search *search, const float *centre, int reach)
{
    int first[K], sizes[K], digits[K];
    for (int k = 0; k < K; k++) {
        const int count = level_count(k), below = count_up_to(levels_of(k), count, centre[k]);
        sizes[k] = fewer(reach, count);
        first[k] = fewer(below - fewer(below, sizes[k] / 2), count - sizes[k]);
        digits[k] = 0;
    }
    do {
        float controls[K];
        for (int k = 0; k < K; k++)
            controls[k] = level_count(k) ? levels_of(k)[first[k] + digits[k]] : centre[k];
#if STEPPED == K
        try_setting(search, controls);
#else
        search_from_grid(search, controls);
        if (good_enough(search))
            return;
#endif
    } while (advance(digits, sizes));
}

static void search_levels(Search *search)
{
    float centre[K];
    copy_setting(MIDDLE, centre);
#if NEAR_REACH
    /* There are many combinations, so look first beside the best setting between the levels. */
    search_ranges(search);
    copy_setting(search->best.controls, centre);
    search->best.power = INFINITY;
    try_levels(search, centre, NEAR_REACH);
#endif
    if (WIDE_REACH > NEAR_REACH && !good_enough(search))
        try_levels(search, centre, WIDE_REACH);
}
