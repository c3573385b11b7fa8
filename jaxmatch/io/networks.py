"""scikit-rf networks: a model's setting as one, and measured ones as traces."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import skrf
from skrf.networkSet import NetworkSet

from jaxmatch.domain import ArrayLike, Model, describe_band, in_band, in_range
from jaxmatch.formats.names import settings_from_names, settings_from_variables
from jaxmatch.formats.problems import check_points
from jaxmatch.formats.traces import Setting, Trace, make_trace
from jaxmatch.formats.units import normal_unit
from jaxmatch.reflection import REFERENCE_OHMS

DEFAULT_POINTS = 201


def to_network(
    model: Model, controls: ArrayLike, frequency: ArrayLike | None = None
) -> skrf.Network:
    """A model at one setting, as a scikit-rf two-port at 50 ohm.

    Args:
        model: Any model of a tuner.
        controls: The setting, `(K,)`, in the tuner's own units.
        frequency: `(N,)` ascending in Hz, or a `skrf.Frequency`. By default 201 points over the
            band, or the one frequency of a model that has no more.

    Returns:
        A network with the setting in its name and its `params`, as `read_sweep` takes them.

    Raises:
        ValueError: The setting is out of range, or a frequency is out of band.

    Examples:
        >>> import jaxmatch as jm
        >>> network = jm.to_network(jm.reference_tuner(), [4, 2.5])
        >>> network.name, network.s.shape
        ('Cp=4pF_Cs=2.5pF', (201, 2, 2))
    """
    domain = model.domain
    setting = np.array(controls, float, ndmin=1)
    if setting.shape != (len(domain.controls),):
        raise ValueError(
            f"expected one setting, of shape ({len(domain.controls)},) for "
            f"{', '.join(domain.names)}, got shape {setting.shape}"
        )
    if not in_range(domain, setting):
        ranges = "; ".join(map(str, domain.controls))
        raise ValueError(f"the setting {setting.tolist()} is out of range: {ranges}")
    if frequency is None:
        frequency = np.unique(np.linspace(*domain.band, DEFAULT_POINTS))
    hertz = np.array(frequency.f if isinstance(frequency, skrf.Frequency) else frequency, float)
    hertz = np.atleast_1d(hertz)
    if hertz.ndim != 1 or not hertz.size or (np.diff(hertz) <= 0).any():
        raise ValueError("frequency must be one or more ascending values in Hz, of shape (N,)")
    if not (inside := in_band(domain, hertz)).all():
        band = describe_band(domain.band)
        raise ValueError(f"{hertz[~inside][0]:g} Hz is out of band: the model covers {band}")
    s = np.broadcast_to(model.s_params(hertz, setting), (len(hertz), 2, 2))
    pairs = list(zip(domain.controls, setting.tolist(), strict=True))
    return skrf.Network(
        frequency=skrf.Frequency.from_f(hertz, unit="Hz"),
        s=s.astype(complex),
        z0=REFERENCE_OHMS,
        name="_".join(f"{control.name}={value:.9g}{control.unit}" for control, value in pairs),
        params={control.name: value for control, value in pairs},
    )


def network_traces(source: object) -> list[Trace]:
    """The data of a `Network`, a `NetworkSet` or a list of networks, without settings."""
    networks = _listed(source)
    check_points("the networks", sum(len(network.f) for network in networks))
    return [
        make_trace(
            f"network {index}" + (f" ({network.name})" if network.name else ""),
            np.array(network.f, float),
            np.array(network.s, complex),
            reference=network.z0,
            waves=network.s_def,
        )
        for index, network in enumerate(networks)
    ]


def network_states(source: object) -> list[Trace]:
    """The same, each with the setting in its `params` or else in its name."""
    networks, traces = _listed(source), network_traces(source)
    origins = [trace.origin for trace in traces]
    names = [re.sub(r"(?i)\.s2p$", "", network.name or "") for network in networks]
    settings = settings_from_variables(origins, [network.params or {} for network in networks])
    if not any(settings):
        settings = settings_from_names(origins, names)
    if len(networks) > 1 and not any(settings):
        raise ValueError(
            "the networks hold no settings: give each params such as {'cp': 1.5, 'cs': 2}, "
            "or a name such as 'cp=1.5_cs=2'"
        )
    # Plain numbers in params have no unit, but the name may spell it out, as `to_network` does.
    return [
        replace(trace, settings=tuple(s._replace(unit=s.unit or _unit_in(name, s)) for s in own))
        for trace, name, own in zip(traces, names, settings, strict=True)
    ]


def _unit_in(name: str, setting: Setting) -> str:
    written = re.escape(f"{setting.name}={setting.value:.9g}")
    match = re.search(rf"(?:^|_){written}([^\W\d_]+)(?:_|$)", name)
    return normal_unit(match[1]) if match else ""


def _listed(source: object) -> list[skrf.Network]:
    items = source.ntwk_set if isinstance(source, NetworkSet) else source
    networks: list[Any] = list(items) if isinstance(items, Sequence) else [items]
    if not networks or not all(isinstance(network, skrf.Network) for network in networks):
        raise ValueError(
            "expected a path, a scikit-rf Network, a NetworkSet or a list of one or more Networks, "
            f"got {type(source).__name__}"
        )
    for index, network in enumerate(networks):
        if not len(network.f):
            raise ValueError(f"network {index}: there are no data")
    return networks
