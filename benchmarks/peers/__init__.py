"""The same matching, written with other tools. `pip install ".[peers]"` brings them."""

from typing import Any

import numpy as np

THRESHOLD = 0.005


def folded_layers(network: Any) -> list[tuple[np.ndarray, np.ndarray]]:
    """A compact network's (kernel, bias) pairs, with scalings folded in and frequency in GHz."""
    layers = [
        [np.array(layer[part], float) for part in ("kernel", "bias")]
        for _, layer in sorted(network.params.items())
    ]
    inputs, outputs = network.input_scaling, network.output_scaling
    units = np.array([1e9] + [1] * (len(inputs.center) - 1))
    center, half_range = (np.array(x, float) / units for x in (inputs.center, inputs.half_range))
    kernel, bias = layers[0]
    layers[0] = [kernel / half_range[:, None], bias - center / half_range @ kernel]
    kernel, bias = layers[-1]
    scale = np.array(outputs.half_range, float)
    layers[-1] = [kernel * scale, bias * scale + np.array(outputs.center, float)]
    return [(kernel, bias) for kernel, bias in layers]


def recovered(s: Any, reading: Any) -> Any:
    """The load, from S11, S12, S21, S22 on the last axis. It suits any array library."""
    echo = reading - s[..., 0]
    return echo / (s[..., 1] * s[..., 2] + echo * s[..., 3])


def reflected(s: Any, load: Any) -> Any:
    """The input reflection, likewise."""
    return s[..., 0] + s[..., 1] * s[..., 2] * load / (1 - s[..., 3] * load)
