/* Two-port formulas. Port 1 faces the transmitter. */

typedef struct {
    Complex s11, s12, s21, s22;
} TwoPort;

/* S = n / d. */
typedef struct {
    TwoPort n;
    Complex d;
} Fraction;

/* What a loaded two-port does with a unit wave from the source. */
typedef struct {
    Complex gamma;    /* The input reflection; with a target, the mismatch to it. */
    Complex transfer; /* The wave that reaches the load. */
} Response;

/* 1 - a b: what divides a wave that echoes between two reflections. */
SMALL Complex echoes(Complex a, Complex b) { return c_sub_mul(c_of(1, 0), a, b); }

SMALL Complex determinant(const TwoPort *s)
{
    return c_sub_mul(c_mul(s->s11, s->s22), s->s12, s->s21);
}

/* S behind lines that multiply a wave by `first` on port 1, and by `second` on port 2. */
static inline TwoPort turned(TwoPort s, Complex first, Complex second)
{
    s.s11 = c_mul(s.s11, c_mul(first, first));
    s.s12 = c_mul(s.s12, c_mul(first, second));
    s.s21 = c_mul(s.s21, c_mul(first, second));
    s.s22 = c_mul(s.s22, c_mul(second, second));
    return s;
}

static Complex input_reflection(const TwoPort *s, Complex load)
{
    return c_add_mul(s->s11, c_mul(s->s12, load), c_div(s->s21, echoes(s->s22, load)));
}

/* The mismatch to the target T is (gamma - T) / (1 - conj(T) gamma). */
static Response response_of(const TwoPort *s, Complex load)
{
    Response response;
    response.transfer = c_div(s->s21, echoes(s->s22, load));
    response.gamma = c_add_mul(s->s11, c_mul(s->s12, load), response.transfer);
    if (TARGETED) {
        const Complex q = echoes(c_conj(TARGET), response.gamma);
        response.gamma = c_div(c_sub(response.gamma, TARGET), q);
        response.transfer = c_div(c_scale(response.transfer, sqrtf(1 - c_power(TARGET))), q);
    }
    return response;
}

static float transducer_gain(Response response, Complex load)
{
    return c_power(response.transfer) * (1 - c_power(load));
}
