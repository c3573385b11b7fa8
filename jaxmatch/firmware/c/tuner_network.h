/* Fully connected networks: the forward one, which gives S, and the inverse one.
 *
 * A network's weights are: each input's centre and half range; each layer's outputs in blocks of
 * four, as four biases and then four weights for each input; each output's centre and half range.
 */

/* Beyond this, expf would set errno, and change nothing that a float can show. */
#define LARGEST_EXPONENT 80.0f

SMALL float decay(float x) { return expf(-clip(x, -LARGEST_EXPONENT, LARGEST_EXPONENT)); }

SMALL float apply_relu(float x) { return greater(x, 0); }
SMALL float apply_leaky_relu(float x) { return x > 0 ? x : 0.01f * x; }
SMALL float apply_sigmoid(float x) { return 1 / (1 + decay(x)); }
SMALL float apply_silu(float x) { return x / (1 + decay(x)); }
SMALL float apply_tanh(float x) { return tanhf(x); }
SMALL float apply_elu(float x) { return x > 0 ? x : expm1f(x); }
SMALL float apply_softplus(float x) { return greater(x, 0) + log1pf(decay(fabsf(x))); }
SMALL float apply_sin(float x) { return sinf(x); }
SMALL float apply_gelu(float x)
{
    return x / 2 * (1 + tanhf(0.79788456f * (x + 0.044715f * x * x * x)));
}

/* Four sums at once load each input only once. Returns the weights that follow. */
static const float *dense(const float *w, const float *in, int inputs, float *out, int outputs)
{
    for (int n = 0; n < outputs; n += 4) {
        float a = w[0], b = w[1], c = w[2], d = w[3];
        w += 4;
        for (const float *x = in; x < in + inputs; x++, w += 4) {
            a += *x * w[0];
            b += *x * w[1];
            c += *x * w[2];
            d += *x * w[3];
        }
        out[n] = a;
        out[n + 1] = b;
        out[n + 2] = c;
        out[n + 3] = d;
    }
    return w;
}

static void run_network(int inverse, const float *features, float *outputs)
{
    const float *w = inverse ? INVERSE_WEIGHTS : FORWARD_WEIGHTS;
    const int *widths = inverse ? INVERSE_WIDTHS : FORWARD_WIDTHS;
    const int layers = inverse ? INVERSE_LAYERS : FORWARD_LAYERS;
    /* The first of these layers' sums are added to the second's. */
    const int *residual = inverse ? INVERSE_RESIDUAL : FORWARD_RESIDUAL;
    float buffers[2][WIDEST], skipped[WIDEST_SKIPPED];

    float *x = buffers[0];
    for (int n = 0; n < widths[0]; n++, w += 2)
        x[n] = (features[n] - w[0]) / w[1];
    for (int layer = 1; layer <= layers; layer++) {
        w = dense(w, x, widths[layer - 1], buffers[layer % 2], widths[layer]);
        x = buffers[layer % 2];
        for (int n = 0; n < widths[layer] && layer < layers; n++) {
            if (HAS_RESIDUAL && layer == residual[0])
                skipped[n] = x[n];
            if (HAS_RESIDUAL && layer == residual[1])
                x[n] += skipped[n];
            x[n] = inverse ? INVERSE_ACTIVATION(x[n]) : FORWARD_ACTIVATION(x[n]);
        }
    }
    for (int n = 0; n < widths[layers]; n++, w += 2)
        outputs[n] = w[0] + x[n] * w[1];
}
