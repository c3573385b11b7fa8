/* The best setting within the ranges, for any model: from the inverse network, or from a grid. */

/* From the inverse's guess, a match that takes longer than this is better sought afresh. */
#define POLISH_STEPS 6

static void search_ranges(Search *search)
{
#if HAS_INVERSE
    const float features[3] = {search->model->frequency, search->load.re, search->load.im};
    float guess[K];
    run_network(1, features, guess);
    for (int k = 0; k < K; k++)
        guess[k] = within(k, guess[k]);
    descend(search, guess, 1, 0, POLISH_STEPS);
    if (search->best.power < square(greater(search->resolution, THRESHOLD)))
        return;
#endif
    search_from_grid(search, 0);
}
