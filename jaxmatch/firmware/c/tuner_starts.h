/* Descents from the valleys of a coarse grid, which find the best setting even with no match. */

#define VALLEYS 4

typedef struct {
    const float *held;   /* The setting whose levels are kept; null if all controls are free. */
    const float *shares; /* Where the points lie along a free control. */
    int sizes[K], strides[K], count;
    Complex residuals[GRID_SIZE];
    float depths[GRID_SIZE];
} Grid;

SMALL int digit_of(const Grid *grid, int point, int k)
{
    return point / grid->strides[k] % grid->sizes[k];
}

/* The setting at a point, moved this share of the way to its next neighbour along `axis`. */
static void grid_setting(const Grid *grid, int point, int axis, float share, float *controls)
{
    for (int k = 0; k < K; k++) {
        const float *at = grid->shares + digit_of(grid, point, k);
        const float place = k == axis ? at[0] + share * (at[1] - at[0]) : at[0];
        controls[k] = grid->sizes[k] == 1 ? grid->held[k] : LOWER[k] + place * span(k);
    }
}

/* The least |r|^2 on the way from a point to its next neighbours, and where that is.
 *
 * The residual moves on a nearly straight line as one element is tuned. So two points tell of a
 * valley between them, however narrow it is.
 */
static float depth_at(const Grid *grid, int point, int *axis, float *share)
{
    const Complex here = grid->residuals[point];
    float depth = lesser(c_power(here), INFINITY);
    *axis = -1;
    *share = 0;
    for (int k = 0; k < K; k++) {
        if (digit_of(grid, point, k) + 1 == grid->sizes[k])
            continue;
        const Complex stride = c_sub(grid->residuals[point + grid->strides[k]], here);
        const float part = -c_div(here, stride).re;
        const float between = c_power(c_add(here, c_scale(stride, part)));
        if (part > 0 && part < 1 && between < depth) {
            depth = between;
            *axis = k;
            *share = part;
        }
    }
    return depth;
}

static int is_valley(const Grid *grid, int point)
{
    const float *depth = grid->depths + point;
    for (int k = 0; k < K; k++) {
        const int digit = digit_of(grid, point, k), stride = grid->strides[k];
        if ((digit > 0 && depth[-stride] < *depth) ||
            (digit + 1 < grid->sizes[k] && depth[stride] < *depth))
            return 0;
    }
    return 1;
}

/* Try every point. Returns the one with the least |gamma|. */
static int fill_grid(Search *search, Grid *grid, const float *held)
{
    grid->held = held;
    grid->shares = held ? HELD_GRID : FREE_GRID;
    grid->count = 1;
    for (int k = 0; k < K; k++) {
        grid->sizes[k] = !held ? FREE_POINTS : level_count(k) ? 1 : HELD_POINTS;
        grid->strides[k] = grid->count;
        grid->count *= grid->sizes[k];
    }
    int lowest = 0, axis;
    float least = INFINITY, controls[K], share;
    for (int point = 0; point < grid->count; point++) {
        grid_setting(grid, point, -1, 0, controls);
        const Response response = try_setting(search, controls);
        grid->residuals[point] = c_div(response.gamma, response.transfer);
        if (c_power(response.gamma) < least) {
            least = c_power(response.gamma);
            lowest = point;
        }
    }
    for (int point = 0; point < grid->count; point++)
        grid->depths[point] = depth_at(grid, point, &axis, &share);
    return lowest;
}

/* The deepest valleys, in order. Returns how many there are. */
static int find_valleys(const Grid *grid, int valleys[VALLEYS + 1])
{
    int count = 0;
    for (int point = 0; point < grid->count; point++) {
        if (!is_valley(grid, point))
            continue;
        int n = count;
        for (; n > 0 && grid->depths[point] < grid->depths[valleys[n - 1]]; n--)
            valleys[n] = valleys[n - 1];
        valleys[n] = point;
        count = fewer(count + 1, VALLEYS);
    }
    return count;
}

static void search_from_grid(Search *search, const float *held)
{
    Grid grid;
    int valleys[VALLEYS + 1], axis;
    float start[K], share;
    const int lowest = fill_grid(search, &grid, held), count = find_valleys(&grid, valleys);
    for (int n = 0; n < count; n++) {
        depth_at(&grid, valleys[n], &axis, &share);
        grid_setting(&grid, valleys[n], axis, share, start);
        descend_from(search, start, 1, held != 0);
    }
    /* Where loss is high, the least |gamma| may lie in no valley of the residual. */
    grid_setting(&grid, lowest, -1, 0, start);
    descend_from(search, start, 0, held != 0);
}
