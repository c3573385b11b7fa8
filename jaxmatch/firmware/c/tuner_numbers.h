/* Complex arithmetic, Chebyshev series, and small helpers. */

/* For operations that are shorter than a call, which -Os would otherwise make. */
#ifdef __GNUC__
#define SMALL static inline __attribute__((always_inline))
#else
#define SMALL static inline
#endif

#define PI 3.14159265f
/* Keeps 0 / 0 away. */
#define TINY 1e-12f

typedef tuner_complex Complex;

/* Each gives `b` if `a` is NaN. */
SMALL float lesser(float a, float b) { return a < b ? a : b; }
SMALL float greater(float a, float b) { return a > b ? a : b; }
SMALL int fewer(int a, int b) { return a < b ? a : b; }

SMALL float clip(float x, float lower, float upper) { return lesser(greater(x, lower), upper); }
SMALL float square(float x) { return x * x; }
SMALL float safe_sqrt(float x) { return x <= 0 ? 0 : sqrtf(x); }

SMALL Complex c_of(float re, float im)
{
    Complex z;
    z.re = re;
    z.im = im;
    return z;
}

SMALL Complex c_add(Complex a, Complex b) { return c_of(a.re + b.re, a.im + b.im); }
SMALL Complex c_sub(Complex a, Complex b) { return c_of(a.re - b.re, a.im - b.im); }
SMALL Complex c_scale(Complex a, float x) { return c_of(a.re * x, a.im * x); }
SMALL Complex c_conj(Complex a) { return c_of(a.re, -a.im); }
/* The real and the imaginary part of a conj(b). */
SMALL float c_dot(Complex a, Complex b) { return a.re * b.re + a.im * b.im; }
SMALL float c_cross(Complex a, Complex b) { return a.im * b.re - a.re * b.im; }
SMALL float c_power(Complex a) { return c_dot(a, a); }
SMALL float c_abs(Complex a) { return sqrtf(c_power(a)); }

SMALL Complex c_mul(Complex a, Complex b)
{
    return c_of(a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re);
}

/* a + b c, and a - b c. */
SMALL Complex c_add_mul(Complex a, Complex b, Complex c)
{
    return c_of(a.re + b.re * c.re - b.im * c.im, a.im + b.re * c.im + b.im * c.re);
}

SMALL Complex c_sub_mul(Complex a, Complex b, Complex c)
{
    return c_of(a.re - b.re * c.re + b.im * c.im, a.im - b.re * c.im - b.im * c.re);
}

/* The quotient, or zero where `b` is zero. */
SMALL Complex c_div(Complex a, Complex b)
{
    const float power = c_power(b) <= 0 ? 1 : c_power(b);
    return c_of(c_dot(a, b) / power, c_cross(a, b) / power);
}

/* The first `terms` Chebyshev polynomials at x. */
static void chebyshev(float x, int terms, float *basis)
{
    for (int n = 0; n < terms; n++)
        basis[n] = n == 0 ? 1 : n == 1 ? x : 2 * x * basis[n - 1] - basis[n - 2];
}

static inline Complex sum_series(const Complex *coefficients, const float *basis, int terms)
{
    Complex sum = c_of(0, 0);
    /* The small terms first, which rounds less. */
    for (int n = terms - 1; n >= 0; n--)
        sum = c_add(sum, c_scale(coefficients[n], basis[n]));
    return sum;
}

/* How many of the ascending values are no more than x. */
static int count_up_to(const float *values, int count, float x)
{
    int low = 0;
    while (low < count) {
        const int middle = (low + count) / 2;
        if (values[middle] <= x)
            low = middle + 1;
        else
            count = middle;
    }
    return low;
}
