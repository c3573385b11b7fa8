/* The model at one frequency: its core between the cables, and what it knows of its error.
 *
 * Each kind of model supplies a Core, with core_at, core_fraction and core_sigma.
 */

/* The error of a model that knows nothing: passive S-parameters are no larger. */
#define UNKNOWN 1.0f
/* Twice the epsilon of a float. */
#define ROUNDING 2.3841858e-7f

typedef struct {
    float frequency;
    Core core;
    Complex turn[2];     /* What each port's cable multiplies a wave by. */
    Complex outwards[2]; /* The reflections of the connector at its far end. */
    Complex inwards[2];
} Model;

static Complex turn_of(float cycles)
{
    const float angle = 2 * PI * (cycles - roundf(cycles));
    return c_of(cosf(angle), -sinf(angle));
}

static void model_at(Model *model, float frequency)
{
    const float offset = frequency - BAND_MIDDLE;
    float basis[TERMS];
    chebyshev(offset * BAND_SCALE, TERMS, basis);
    model->frequency = frequency;
    core_at(&model->core, frequency, basis);
    for (int port = 0; port < 2; port++) {
        const Complex *series = CONNECTORS + 2 * port * CONNECTOR_TERMS;
        model->turn[port] = HAS_CABLES ? turn_of(offset * DELAYS[port]) : c_of(1, 0);
        model->outwards[port] = sum_series(series, basis, CONNECTOR_TERMS);
        model->inwards[port] = sum_series(series + CONNECTOR_TERMS, basis, CONNECTOR_TERMS);
    }
}

/* In a lumped circuit, each part stays of degree one in each element. */
static Fraction model_fraction(const Model *model, const float *controls)
{
    Fraction f = core_fraction(&model->core, controls);
    if (HAS_CABLES)
        f.n = turned(f.n, model->turn[0], model->turn[1]);
    if (CONNECTOR_TERMS > 0) {
        const Complex both = c_div(determinant(&f.n), f.d);
        const Complex n11 = c_sub_mul(f.n.s11, model->inwards[1], both);
        const Complex n22 = c_sub_mul(f.n.s22, model->inwards[0], both);
        f.d = c_sub_mul(c_sub_mul(f.d, model->inwards[0], n11), model->inwards[1], f.n.s22);
        f.n.s11 = c_add_mul(n11, model->outwards[0], f.d);
        f.n.s22 = c_add_mul(n22, model->outwards[1], f.d);
    }
    return f;
}

static TwoPort model_s(const Model *model, const float *controls)
{
    const Fraction f = model_fraction(model, controls);
    const TwoPort s = {c_div(f.n.s11, f.d), c_div(f.n.s12, f.d), c_div(f.n.s21, f.d),
                       c_div(f.n.s22, f.d)};
    return s;
}

/* The map cuts the band into stretches, and each stretch's box of settings into cells. */
static float map_sigma(float frequency, const float *controls)
{
    int cell = count_up_to(MAP_EDGES, MAP_STRETCHES + 1, frequency) - 1;
    if (cell < 0 || cell >= MAP_STRETCHES)
        return UNKNOWN + USUAL_SIGMA;
    const float *box = MAP_BOXES + 2 * K * fewer(cell, MAP_BOX_COUNT - 1);
    for (int k = 0; k < K; k++) {
        const float place = (controls[k] - box[k]) / (box[K + k] - box[k]);
        if (!(place >= 0 && place <= 1))
            return UNKNOWN + USUAL_SIGMA;
        cell = cell * MAP_SIDE + fewer((int)(place * MAP_SIDE), MAP_SIDE - 1);
    }
    return MAP_SIGMAS[MAP_CELLS[cell]];
}

/* The RMS error of one entry of S. */
static float model_sigma(const Model *model, const float *controls)
{
    return core_sigma(&model->core, controls, map_sigma(model->frequency, controls)) + ROUNDING;
}
