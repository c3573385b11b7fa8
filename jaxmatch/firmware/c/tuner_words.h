/* Try every word of a switched model, and choose among the best.
 *
 * The ports are ended one after another, from the last. Words that agree in those ports share that
 * work, and only 2 x 2 matrices are left for the many words at the leaves of this tree. A port's
 * choices are its switch's two states, its control's levels, or a grid along a continuous control.
 * In a bank whose parts couple, the last port leads: it chooses a level, and the others follow.
 */

/* The words whose errors and losses are weighed too. */
#define SHORTLIST 5
/* Bounds on |gamma| this close are tied, while both are low enough not to put a limit at risk. */
#define TIE 0.005f
#define TIES_UNDER 0.1f
/* Among tied words, moving one switch counts as much as losing this share of the power. */
#define LOSS_PER_MOVE 0.002f

/* Where the matrix of the ports 0 to p lies, after those of fewer ports. */
#define LEVEL_OF(p) ((p) * ((p) + 1) * ((p) + 2) / 6)

typedef struct {
    int branch, choices[PORTS];    /* The word at hand. */
    Complex values[CHOICE_COUNT];  /* Of every choice of every port, in this branch. */
    float words[SHORTLIST + 1][K]; /* The best so far in order, and last the present word. */
    float powers[SHORTLIST];       /* Their |gamma|^2; infinite at a place that is still free. */
} Walk;

SMALL int choice_count(int port)
{
    return COUPLED && LEADER_OF[port] != port ? 1 : FIRST_CHOICE[port + 1] - FIRST_CHOICE[port];
}

/* The value of a port's choice n. */
SMALL Complex chosen_value(const Walk *walk, int port, int n)
{
    const int leader = COUPLED ? LEADER_OF[port] : port;
    return walk->values[FIRST_CHOICE[port] + (leader == port ? n : walk->choices[leader])];
}

/* The setting that these choices make. Returns 0 for a pattern of bits that a bank lacks. */
static int word_of(int branch, const int *choices, float *word)
{
    for (int k = K - 1; k >= 0; k--) {
        const int count = level_count(k), port = FIRST_PORT[k];
        if (PORTS_OF[k] == 0) {
            word[k] = levels_of(k)[branch % count];
            branch /= count;
        } else if (PORTS_OF[k] == 1 || LEADER_OF[port] != port) {
            word[k] = CHOICES[FIRST_CHOICE[port] + choices[LEADER_OF[port]]];
        } else {
            int pattern = 0;
            for (int bit = 0; bit < PORTS_OF[k]; bit++)
                pattern |= choices[port + bit] << bit;
            const float *patterns = PATTERNS + FIRST_LEVEL[k];
            const int level = count_up_to(patterns, count, (float)pattern) - 1;
            if (level < 0 || (int)patterns[level] != pattern)
                return 0;
            word[k] = levels_of(k)[level];
        }
    }
    return 1;
}

static int switches_moved(const float *from, const float *to)
{
    int moved = 0;
    for (int k = 0; k < K; k++) {
        if (PORTS_OF[k] > 1) {
            for (int bits = pattern_of(k, from[k]) ^ pattern_of(k, to[k]); bits; bits >>= 1)
                moved += bits & 1;
        } else if (level_count(k)) {
            moved += nearest_level(k, from[k]) != nearest_level(k, to[k]);
        }
    }
    return moved;
}

/* The word at hand takes the place of the worst. But the points of one grid share a place, since a
 * descent refines the best of them.
 */
static void consider(Walk *walk, float power)
{
    float word[K];
    if (!word_of(walk->branch, walk->choices, word))
        return;
    int place = SHORTLIST - 1;
    for (int n = 0; STEPPED < K && n < SHORTLIST; n++)
        if (walk->powers[n] < INFINITY && switches_moved(walk->words[n], word) == 0)
            place = n;
    if (!(power < walk->powers[place]))
        return;
    for (; place > 0 && power < walk->powers[place - 1]; place--) {
        copy_setting(walk->words[place - 1], walk->words[place]);
        walk->powers[place] = walk->powers[place - 1];
    }
    copy_setting(word, walk->words[place]);
    walk->powers[place] = power;
}

/* A branch's matrix with the load on its last port, and with M[0, 0] the mismatch to any target. */
static void loaded_matrix(const Search *search, int branch, Complex *matrix)
{
    const Complex *turn = search->model->turn;
    matrix_of(&search->model->core, branch, matrix);
    end_in_place(matrix, OUTPUT, c_scale(c_mul(search->load, c_mul(turn[1], turn[1])), -1));
    if (TARGETED) {
        /* Put the lossless two-port [[-T, t], [t, conj(T)]] before port 0. */
        const Complex source = c_mul(c_conj(TARGET), c_mul(turn[0], turn[0]));
        const float t = sqrtf(1 - c_power(TARGET));
        end_in_place(matrix, 0, c_scale(source, -1));
        for (int port = 0; port < PORTS; port++)
            matrix[entry_of(0, port)] = c_scale(matrix[entry_of(0, port)], t);
        matrix[0] = c_sub(c_scale(matrix[0], t), c_conj(source));
    }
}

/* With only port 1 left, gamma = (M00 + x det M) / (1 + x M11), which needs no division. */
SMALL void try_port_1(Walk *walk, Complex m00, Complex m10, Complex m11)
{
    const Complex det = c_sub_mul(c_mul(m00, m11), m10, m10);
    for (int n = 0; n < choice_count(1); n++) {
        const Complex x = chosen_value(walk, 1, n);
        const float top = c_power(c_add_mul(m00, x, det));
        const float bottom = c_power(c_add_mul(c_of(1, 0), x, m11));
        if (top < walk->powers[SHORTLIST - 1] * bottom) {
            walk->choices[1] = n;
            consider(walk, top / bottom);
        }
    }
}

/* The last two levels hold three quarters of the tree, so `end_port` is written out for them. */
static void try_leaves(Walk *walk, const Complex *m)
{
#if PORTS == 2
    consider(walk, c_power(m[0]));
#elif PORTS == 3
    try_port_1(walk, m[0], m[1], m[2]);
#else
    for (int n = 0; n < choice_count(2); n++) {
        const Complex x = chosen_value(walk, 2, n);
        const Complex factor = c_div(x, c_add_mul(c_of(1, 0), x, m[5]));
        const Complex first = c_mul(m[3], factor), second = c_mul(m[4], factor);
        walk->choices[2] = n;
        try_port_1(walk, c_sub_mul(m[0], first, m[3]), c_sub_mul(m[1], first, m[4]),
                   c_sub_mul(m[2], second, m[4]));
    }
#endif
}

static void search_branch(const Search *search, Walk *walk)
{
    Complex tree[LEVEL_OF(OUTPUT - 1) + TRIANGLE(PORTS)];
    for (int port = 1; port < OUTPUT; port++) {
        walk->choices[port] = 0;
        for (int n = FIRST_CHOICE[port]; n < FIRST_CHOICE[port + 1]; n++)
            walk->values[n] = value_of(&search->model->core, walk->branch, port, CHOICES[n]);
    }
    loaded_matrix(search, walk->branch, tree + LEVEL_OF(OUTPUT - 1));

    /* `port` is the highest whose choice has changed. Those below it are ended again. */
    for (int port = OUTPUT - 1; port < OUTPUT;) {
        Complex *m = tree + LEVEL_OF(port);
        for (; port > 2; m -= TRIANGLE(port), port--) {
            const Complex x = chosen_value(walk, port, walk->choices[port]);
            if (port == 3) /* The most frequent case, which is quicker with constants. */
                end_port(m, m - TRIANGLE(3), 3, m + TRIANGLE(3), 3, x);
            else
                end_port(m, m - TRIANGLE(port), port, m + TRIANGLE(port), port, x);
        }
        try_leaves(walk, m);
        for (port = 3; port < OUTPUT && ++walk->choices[port] == choice_count(port); port++)
            walk->choices[port] = 0;
    }
}

/* A word is judged by its |gamma| + 3 sigma. Of the words that are then tied with the best, the one
 * wins that loses the least power and moves the fewest switches.
 */
static int preferred(const Search *search, const Walk *walk, const float *present)
{
    float bounds[SHORTLIST + 1], losses[SHORTLIST + 1];
    int best = 0;
    for (int n = 0; n <= SHORTLIST; n++) {
        const TwoPort s = model_s(search->model, walk->words[n]);
        const Response response = response_of(&s, search->load);
        const int moves = present ? switches_moved(present, walk->words[n]) : 0;
        bounds[n] = c_abs(response.gamma);
        if (bounds[n] <= bounds[best] + TIE) /* The error takes long to find. */
            bounds[n] += SIGMAS * model_sigma(search->model, walk->words[n]);
        losses[n] = LOSS_PER_MOVE * (float)moves - transducer_gain(response, search->load);
        if (bounds[n] < bounds[best])
            best = n;
    }
    const float tied = lesser(bounds[best] + TIE, TIES_UNDER);
    for (int n = 0; n <= SHORTLIST; n++)
        if (bounds[n] <= tied && losses[n] < losses[best])
            best = n;
    return best;
}

/* `present` is null if there was no reading. */
static void search_words(Search *search, const float *present)
{
    Walk walk;
    for (int n = 0; n <= SHORTLIST; n++)
        nearest_setting(present ? present : MIDDLE, walk.words[n]);
    for (int n = 0; n < SHORTLIST; n++)
        walk.powers[n] = INFINITY;
    for (walk.branch = 0; walk.branch < BRANCHES; walk.branch++)
        search_branch(search, &walk);

    try_setting(search, walk.words[preferred(search, &walk, present)]);
#if STEPPED < K
    for (int n = 0; n < SHORTLIST; n++)
        descend_from(search, walk.words[n], 1, 1);
#endif
}
