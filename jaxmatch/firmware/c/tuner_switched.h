/* The switched model: one fixed network, in which each switch or element ends a port.
 *
 * Port 0 is the input, the elements' ports follow, and the last is the load's. The symmetric
 * matrix is stored as the rows of its lower triangle, so dropping the last port only shortens it.
 * Each combination of the selectors' positions is a branch, with a network of its own.
 */

#define OUTPUT (PORTS - 1)
#define TRIANGLE(ports) ((ports) * ((ports) + 1) / 2)

typedef struct {
    float basis[TERMS];
} Core;

/* A network whose elements' ports have all been ended. */
typedef struct {
    int branch;
    Complex matrix[TRIANGLE(PORTS)];
    Complex values[PORTS];
} Terminated;

static void core_at(Core *core, float frequency, const float *basis)
{
    (void)frequency;
    for (int n = 0; n < TERMS; n++)
        core->basis[n] = basis[n];
}

SMALL int entry_of(int i, int j) { return i > j ? TRIANGLE(i) + j : TRIANGLE(j) + i; }
SMALL int value_count(int port) { return FIRST_VALUE[port + 1] - FIRST_VALUE[port]; }

/* Which switches of a bank are on, a bit each. */
static int pattern_of(int k, float setting)
{
    return (int)PATTERNS[FIRST_LEVEL[k] + nearest_level(k, setting)];
}

static int branch_of(const float *controls)
{
    int branch = 0;
    for (int k = 0; k < K; k++)
        if (PORTS_OF[k] == 0)
            branch = branch * level_count(k) + nearest_level(k, controls[k]);
    return branch;
}

static void matrix_of(const Core *core, int branch, Complex *matrix)
{
    const Complex *series = MATRICES + branch * TRIANGLE(PORTS) * MATRIX_TERMS;
    for (int n = 0; n < TRIANGLE(PORTS); n++, series += MATRIX_TERMS)
        matrix[n] = sum_series(series, core->basis, MATRIX_TERMS);
}

/* How much of each of its values a port has, at this setting of its control. */
static void weights_of(int port, float setting, float *weights)
{
    const int k = CONTROL_OF[port], count = value_count(port);
    if (IS_SMOOTH[k]) {
        chebyshev(to_unit(k, setting), count, weights);
        return;
    }
    for (int n = 0; n < count; n++)
        weights[n] = 0;
    if (PORTS_OF[k] == 1) {
        weights[nearest_level(k, setting)] = 1;
        return;
    }
    /* A switch has a value for off and one for on. Where a bank's parts couple, each of these is a
     * row over the bits: the port's own value, and what every other switch adds. */
    const int pattern = pattern_of(k, setting), bit = port - FIRST_PORT[k], row = count / 2;
    for (int n = 0; n < row; n++)
        weights[(pattern >> bit & 1) * row + n] = row == 1 || n == bit || pattern >> n & 1;
}

/* The value that ends a port, at this setting of its control. */
static Complex value_of(const Core *core, int branch, int port, float setting)
{
    const Complex *series = VALUES + (branch * VALUE_COUNT + FIRST_VALUE[port]) * VALUE_TERMS;
    float weights[MOST_VALUES];
    weights_of(port, setting, weights);
    Complex value = c_of(0, 0);
    for (int n = 0; n < value_count(port); n++, series += VALUE_TERMS)
        if (fabsf(weights[n]) > 0)
            value = c_add(value, c_scale(sum_series(series, core->basis, VALUE_TERMS), weights[n]));
    return value;
}

/* End port p, whose row of M is given, in the value x. For the first `kept` ports,
 *
 *     M' = M - M[:, p] M[p, :] x / (1 + x M[p, p])
 */
SMALL void end_port(const Complex *from, Complex *to, int kept, const Complex *row, int p,
                    Complex x)
{
    const Complex factor = c_div(x, c_add_mul(c_of(1, 0), x, row[p]));
    for (int i = 0; i < kept; i++) {
        const Complex scaled = c_mul(row[i], factor);
        for (int j = 0; j <= i; j++)
            *to++ = c_sub_mul(*from++, scaled, row[j]);
    }
}

static void end_in_place(Complex *matrix, int port, Complex x)
{
    Complex row[PORTS];
    for (int i = 0; i < PORTS; i++)
        row[i] = matrix[entry_of(port, i)];
    end_port(matrix, matrix, PORTS, row, port, x);
}

static void end_elements(const Core *core, const float *controls, Terminated *network)
{
    network->branch = branch_of(controls);
    matrix_of(core, network->branch, network->matrix);
    for (int port = 1; port < OUTPUT; port++) {
        network->values[port] = value_of(core, network->branch, port, controls[CONTROL_OF[port]]);
        end_in_place(network->matrix, port, network->values[port]);
    }
}

static Fraction core_fraction(const Core *core, const float *controls)
{
    Terminated network;
    end_elements(core, controls, &network);
    const Complex *m = network.matrix, through = m[entry_of(0, OUTPUT)];
    const Fraction fraction = {{m[0], through, through, m[entry_of(OUTPUT, OUTPUT)]}, {1, 0}};
    return fraction;
}

/* Add what one entry of each draw does to S11, S21 and S22. Returns the next entry's series. */
static const Complex *add_changes(const Core *core, const Complex *series, const Complex *jacobian,
                                  Complex changes[DRAWS][3])
{
    for (int draw = 0; draw < DRAWS; draw++, series += DEVIATION_TERMS) {
        const Complex deviation = sum_series(series, core->basis, DEVIATION_TERMS);
        for (int n = 0; n < 3; n++)
            changes[draw][n] = c_add_mul(changes[draw][n], jacobian[n], deviation);
    }
    return series;
}

/* How far random draws of the network's error move S. With the values X, the drops V across the
 * elements and the waves W = [I, -V X], to first order dS = W dM W' - V dX V'.
 */
static float spread_of(const Core *core, const float *controls)
{
    Terminated network;
    end_elements(core, controls, &network);
    const Complex *m = network.matrix;
    const Complex *series =
        DEVIATIONS + network.branch * (TRIANGLE(PORTS) + VALUE_COUNT) * DRAWS * DEVIATION_TERMS;
    Complex changes[DRAWS][3] = {{{0, 0}}}, in[PORTS] = {{0, 0}}, out[PORTS] = {{0, 0}};

    in[0] = out[OUTPUT] = c_of(1, 0);
    for (int port = 1; port < OUTPUT; port++) {
        in[port] = c_sub_mul(c_of(0, 0), m[entry_of(0, port)], network.values[port]);
        out[port] = c_sub_mul(c_of(0, 0), m[entry_of(OUTPUT, port)], network.values[port]);
    }
    for (int i = 0; i < PORTS; i++) {
        for (int j = 0; j <= i; j++) {
            const float copies = i == j ? 1.0f : 2.0f;
            const Complex jacobian[3] = {
                c_scale(c_mul(in[i], in[j]), copies),
                c_scale(c_add_mul(c_mul(in[i], out[j]), out[i], in[j]), copies / 2),
                c_scale(c_mul(out[i], out[j]), copies)};
            series = add_changes(core, series, jacobian, changes);
        }
    }
    for (int port = 1; port < OUTPUT; port++) {
        const Complex first = m[entry_of(0, port)], second = m[entry_of(OUTPUT, port)];
        float weights[MOST_VALUES];
        weights_of(port, controls[CONTROL_OF[port]], weights);
        for (int n = 0; n < value_count(port); n++) {
            const Complex jacobian[3] = {c_scale(c_mul(first, first), -weights[n]),
                                         c_scale(c_mul(first, second), -weights[n]),
                                         c_scale(c_mul(second, second), -weights[n])};
            series = add_changes(core, series, jacobian, changes);
        }
    }

    float sum = 0; /* S21 stands for S12 too. */
    for (int draw = 0; draw < DRAWS; draw++)
        for (int n = 0; n < 3; n++)
            sum += (n == 1 ? 2.0f : 1.0f) * c_power(changes[draw][n]);
    return sqrtf(sum / (4 * DRAWS));
}

/* The spread takes the place of the usual error where it is larger. NaN gives 1, as unknown. */
static float core_sigma(const Core *core, const float *controls, float mapped)
{
    return lesser(mapped + greater(0, spread_of(core, controls) - USUAL_SIGMA), 1);
}
