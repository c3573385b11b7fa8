/* The rational model: S = N / D, where N and D are of degree one in each tunable element. */

/* Bit k of a product's number selects element k. */
#define PRODUCTS (1 << K)
/* The numerators of S11, S12, S21 and S22, and the denominator. */
#define POLYNOMIALS 5

typedef struct {
    Complex coefficients[POLYNOMIALS][PRODUCTS];
#if WARPED
    float basis[WARP_TERMS];
    Complex warps[K][WARP_LENGTH]; /* Chebyshev series, from each setting to its element. */
#endif
} Core;

static void core_at(Core *core, float frequency, const float *basis)
{
    const Complex *series = COEFFICIENTS;
    (void)frequency;
    for (int entry = 0; entry < POLYNOMIALS; entry++)
        for (int product = 0; product < PRODUCTS; product++, series += COEFFICIENT_TERMS)
            core->coefficients[entry][product] = sum_series(series, basis, COEFFICIENT_TERMS);
#if WARPED
    for (int n = 0; n < WARP_TERMS; n++)
        core->basis[n] = basis[n];
    series = WARPS;
    for (int k = 0; k < K; k++)
        for (int n = 0; n < WARP_LENGTH; n++, series += WARP_TERMS)
            core->warps[k][n] = sum_series(series, basis, WARP_TERMS);
#endif
}

#if WARPED
/* What the levels of a control add to its element, interpolated between them. */
static Complex step_at(const Core *core, int k, float setting)
{
    const float *levels = levels_of(k);
    const int above = count_up_to(levels, level_count(k) - 1, setting);
    const Complex *series = STEPS + (FIRST_STEP[k] + above) * WARP_TERMS;
    const Complex high = sum_series(series, core->basis, WARP_TERMS);
    if (above == 0)
        return high;
    const Complex low = sum_series(series - WARP_TERMS, core->basis, WARP_TERMS);
    const float share = (setting - levels[above - 1]) / (levels[above] - levels[above - 1]);
    return c_add(low, c_scale(c_sub(high, low), lesser(share, 1)));
}

static Complex element(const Core *core, int k, float setting)
{
    float basis[WARP_LENGTH];
    chebyshev(to_unit(k, setting), WARP_LENGTH, basis);
    const Complex smooth = sum_series(core->warps[k], basis, WARP_LENGTH);
    return FIRST_STEP[k + 1] > FIRST_STEP[k] ? c_add(smooth, step_at(core, k, setting)) : smooth;
}
#else
static Complex element(const Core *core, int k, float setting)
{
    (void)core;
    return c_of(to_unit(k, setting), 0);
}
#endif

/* Horner's rule, one element after another. */
static Complex polynomial(const Complex *coefficients, const Complex *elements)
{
    Complex terms[PRODUCTS / 2];
    for (int k = 0; k < K; k++, coefficients = terms)
        for (int n = 0; n < PRODUCTS >> (k + 1); n++)
            terms[n] = c_add(coefficients[2 * n], c_mul(coefficients[2 * n + 1], elements[k]));
    return terms[0];
}

static Fraction core_fraction(const Core *core, const float *controls)
{
    Complex elements[K], parts[POLYNOMIALS];
    for (int k = 0; k < K; k++)
        elements[k] = element(core, k, controls[k]);
    for (int entry = 0; entry < POLYNOMIALS; entry++)
        parts[entry] = polynomial(core->coefficients[entry], elements);
    const Fraction fraction = {{parts[0], parts[1], parts[2], parts[3]}, parts[4]};
    return fraction;
}

/* The map holds all of this model's error. */
#define core_sigma(core, controls, mapped) (mapped)
