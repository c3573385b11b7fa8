"""A switched model as the tables of tuner_switched.h and tuner_words.h."""

import numpy as np

from jaxmatch.domain import Control
from jaxmatch.firmware.kinds import Kind, Tables, offsets, series
from jaxmatch.models.switched import SwitchedModel, bit_table

# The grid along each continuous control, by how many there are.
_GRID_POINTS, _FEWEST_GRID_POINTS = {1: 64, 2: 24}, 8


def switched(model: SwitchedModel) -> Kind:
    """The network, the draws of its error, and the choices that make a word."""
    if model.cables is not None and model.cables.connectors is not None:
        raise ValueError("cannot export a switched model whose cables have reflecting connectors")
    network, controls = model.network, model.domain.controls
    # The search ends the last ports first, and least often. That suits a coupled bank.
    order = np.argsort(network.coupled, kind="stable")
    ports = np.array(network.ports)
    counts = np.array([each.shape[3] for each in network.elements])
    owners, first_ports = np.repeat(order, ports[order]), np.zeros_like(ports)
    first_ports[order] = 1 + offsets(ports[order])[:-1]

    # In C the load's port is last, and a matrix is the rows of its lower triangle.
    size, matrices = 2 + ports.sum(), series(network.matrix)
    numbers = np.r_[0, 2 + _runs(ports, order), 1]
    rows, columns = numbers[np.array(np.tril_indices(size))]
    upper, places = np.triu_indices(size), np.zeros((size, size), int)
    places[upper] = places.T[upper] = np.arange(len(rows))
    entries = np.r_[places[rows, columns], len(rows) + _runs(ports * counts, order)]
    deviations = series(model.accuracy.deviations).swapaxes(1, 2)[:, entries]
    terms = len(network.elements[0])
    values = [series(network.elements[k]).reshape(len(matrices), -1, terms) for k in order]

    # The tables by port start with the input's entry, which is not read.
    tables: Tables = {
        "PORTS": size,
        "BRANCHES": len(matrices),
        "PORTS_OF": ports,
        "FIRST_PORT": first_ports,
        "CONTROL_OF": np.r_[0, owners],
        "IS_SMOOTH": np.array(list(map(_is_smooth, controls, ports, counts)), int),
        "PATTERNS": np.concatenate(list(map(_patterns, controls)), dtype=float),
        "MATRIX_TERMS": matrices.shape[-1],
        "MATRICES": matrices[:, rows * size + columns],
        "VALUE_TERMS": terms,
        "VALUE_COUNT": counts[owners].sum(),
        "MOST_VALUES": max(1, counts.max()),
        "FIRST_VALUE": offsets([0, *counts[owners]]),
        "VALUES": np.concatenate(values, axis=1),
        "DRAWS": deviations.shape[2],
        "DEVIATION_TERMS": deviations.shape[-1],
        "DEVIATIONS": deviations,
    }
    work = 2 * size**3 + 2 * terms * tables["VALUE_COUNT"]
    return Kind(tables | _choice_tables(model, owners, first_ports), int(work))


def _choice_tables(model: SwitchedModel, owners: np.ndarray, first_ports: np.ndarray) -> Tables:
    """For each port, a setting of its control for each of the states that the search tries."""
    controls, ports, coupled = model.domain.controls, model.network.ports, model.network.coupled
    continuous = sum(control.levels is None for control in controls)
    grid = _GRID_POINTS.get(continuous, _FEWEST_GRID_POINTS)
    choices, leaders = [np.zeros(0)], [0]
    for port, k in enumerate(owners, start=1):
        control = controls[k]
        settings = np.array(control.levels or np.linspace(control.lower, control.upper, grid))
        if ports[k] > 1 and not coupled[k]:
            on = bit_table(control)[:, port - first_ports[k]]
            settings = settings[[on.argmin(), on.argmax()]]
        choices.append(settings)
        leaders.append(first_ports[k] + ports[k] - 1 if coupled[k] else port)
    return {
        "COUPLED": any(coupled),
        "LEADER_OF": np.array(leaders),
        "CHOICE_COUNT": max(1, sum(map(len, choices))),
        "FIRST_CHOICE": offsets(map(len, choices)),
        "CHOICES": np.concatenate(choices),
    }


def _runs(lengths: np.ndarray, order: np.ndarray) -> np.ndarray:
    """The indices that put runs of these lengths, which lie end to end, in another order."""
    starts = offsets(lengths)
    return np.concatenate([np.arange(starts[k], starts[k + 1]) for k in order])


def _is_smooth(control: Control, ports: int, values: int) -> bool:
    """Whether its one port's values are a Chebyshev series in the setting."""
    return ports == 1 and values != len(control.levels or ())


def _patterns(control: Control) -> np.ndarray:
    """Each level's bits as a number. They ascend, as the levels do."""
    if control.levels is None:
        return np.zeros(0)
    bits = bit_table(control)
    return bits @ 2 ** np.arange(bits.shape[1])
