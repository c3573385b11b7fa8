"""From traces to a sorted `Sweep` or `Load`, with the checks that hold for every format."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from jaxmatch.domain import describe_band
from jaxmatch.formats.problems import Notes, refusal
from jaxmatch.formats.traces import Setting, Trace
from jaxmatch.formats.units import power_between, rescale
from jaxmatch.measurements import Load, Sweep

# By number of ports. A two-port's gain gathers the errors of four measured values.
PASSIVE_GAIN = {1: 1.001, 2: 1.01}

# Two measurements of one state differ by drift and noise; by more, they are two states.
_REPEATABILITY = 0.1
_COUNTER = re.compile(r"(?i)index|idx|id|state|run|sweep|trace|file|meas(urement)?|time(stamp)?")


def assemble_sweep(traces: Sequence[Trace], notes: Notes) -> Sweep:
    """The traces' rows, sorted by setting and then by frequency."""
    for trace in traces:
        _check_tuner(trace)
        note_gain(trace, notes)
    names, units, controls = _unify_controls(traces)
    frequency = np.concatenate([trace.frequency for trace in traces])
    s = np.concatenate([trace.s for trace in traces])
    if not s[:, 0, 1].any() and not s[:, 1, 0].any():
        raise refusal(traces[0].place(), None, "S21 and S12 are 0 throughout: not measured")
    for name in [name for name in names if _COUNTER.fullmatch(name)]:
        at = names.index(name)
        fewer = np.delete(controls, at, axis=1)
        if fewer.size and np.ptp(fewer, axis=0).any() and not _sort(frequency, fewer)[1].size:
            message = f"{name!r} only counts the measurements, so it is not taken as a control"
            notes.add("counter", traces[0].origin, message)
            controls = fewer
            del names[at], units[at]
    order, repeats = _sort(frequency, controls)
    _check_repeats(traces, frequency, s, repeats, notes)
    return Sweep(frequency[order], controls[order], s[order], names, units)


def assemble_load(traces: Sequence[Trace], notes: Notes) -> Load:
    """The one trace's reflection, ascending in frequency."""
    trace = traces[0]
    if trace.s.shape[-1] != 1:
        raise refusal(trace.origin, None, "two-port data, but a load is a one-port such as a .s1p")
    if len(traces) > 1:
        raise refusal(trace.origin, None, f"{len(traces)} sets of data, but a load is one")
    order, repeats = _sort(trace.frequency, np.empty((len(trace.s), 0)))
    varying = [own.name for own in trace.settings if np.ptp(own.value) != 0]
    if varying and repeats.size:
        raise refusal(trace.origin, None, f"several loads, one for each {varying[0]!r}: keep one")
    if unused := [own.name for own in trace.settings if np.ndim(own.value)]:
        message = f"read as one load, without the column(s) {', '.join(unused)}"
        notes.add("unused columns", trace.origin, message)
    note_gain(trace, notes)
    _check_repeats(traces, trace.frequency, trace.s, repeats, notes)
    return Load(trace.frequency[order], trace.s[order, 0, 0])


def note_gain(trace: Trace, notes: Notes) -> None:
    """Warn of data that give out more power than they take in."""
    ports = trace.s.shape[-1]
    gain = np.linalg.svdvals(trace.s)[:, 0] if ports == 2 else abs(trace.s[:, 0, 0])
    if (active := np.flatnonzero(gain > PASSIVE_GAIN[ports])).size:
        row = active[gain[active].argmax()]
        message = (
            f"the data are not passive at {len(active)} of {len(gain)} points: "
            f"{'|Γ|' if ports == 1 else 'the gain'} reaches {gain[row]:.4g}, above 1; "
            "they are read as they are, but check the calibration and the format"
        )
        notes.add("not passive", trace.place(row), message)


def _check_tuner(trace: Trace) -> None:
    if trace.s.shape[-1] != 2:
        raise refusal(trace.origin, None, "one-port data, but a tuner's sweep is a two-port")
    if trace.unmeasured:
        cause = f"{trace.unmeasured} were not measured: a tuner needs a full two-port measurement"
        raise refusal(trace.place(), None, cause)
    one_state = all(np.ndim(setting.value) == 0 for setting in trace.settings)
    if one_state and len(trace.s) > 1 and np.ptp(trace.frequency) == 0:
        cause = (
            f"every row has one frequency, {_hertz(trace.frequency[0])}: "
            "a power or time sweep, not a sweep over frequency"
        )
        raise refusal(trace.place(), None, cause)


def _unify_controls(traces: Sequence[Trace]) -> tuple[list[str], list[str], np.ndarray]:
    """The controls' names and units, and their values `(N, K)` in those units."""
    states = [{own.name.casefold(): own for own in trace.settings} for trace in traces]
    usual = Counter(frozenset(state) for state in states).most_common(1)[0][0]
    model = next(state for state in states if state.keys() == usual)
    names = [setting.name for setting in model.values()]
    for trace, state in zip(traces, states, strict=True):
        own = ", ".join(setting.name for setting in trace.settings) or "no control"
        if len(state) < len(trace.settings):
            raise refusal(trace.place(), None, f"a control is named twice in {own}")
        if state.keys() != usual:
            cause = f"this state sets {own}, but others set {', '.join(names) or 'no control'}"
            raise refusal(trace.place(), None, cause)
    units = []
    controls = np.empty((sum(len(trace.s) for trace in traces), len(model)))
    for index, key in enumerate(model):
        units.append(Counter(state[key].unit for state in states).most_common(1)[0][0])
        controls[:, index] = np.concatenate(
            [_in_unit(t, state[key], units[-1]) for t, state in zip(traces, states, strict=True)]
        )
    return names, units, controls


def _in_unit(trace: Trace, setting: Setting, unit: str) -> np.ndarray:
    power = power_between(setting.unit, unit)
    if power is None:
        own, usual = (f"the unit {text}" if text else "no unit" for text in (setting.unit, unit))
        raise refusal(trace.place(), None, f"{setting.name} has {own} here, but {usual} elsewhere")
    values = np.broadcast_to(rescale(np.asarray(setting.value), power), trace.frequency.shape)
    if not (finite := np.isfinite(values)).all():
        place = trace.place(int(finite.argmin()))
        raise refusal(place, None, f"{setting.name} is missing or not finite")
    return values + 0.0  # A name such as v=-0 must not show as a negative zero.


def _sort(frequency: np.ndarray, controls: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The order of the rows `(N,)`, and the pairs `(R, 2)` with one setting and frequency."""
    order = np.lexsort((frequency, *controls.T[::-1]))
    same = (np.diff(frequency[order]) == 0) & (np.diff(controls[order], axis=0) == 0).all(1)
    return order, np.stack([order[:-1][same], order[1:][same]], axis=-1)


def _check_repeats(
    traces: Sequence[Trace], frequency: np.ndarray, s: np.ndarray, pairs: np.ndarray, notes: Notes
) -> None:
    if not pairs.size:
        return
    starts = np.cumsum([0, *(len(trace.s) for trace in traces)])
    owners = np.searchsorted(starts, pairs, side="right") - 1
    # Within one sweep over frequency, a repeat is where two segments meet: no setting is in doubt.
    has_states = np.array([any(np.ndim(own.value) for own in trace.settings) for trace in traces])
    in_doubt = (owners[:, 0] != owners[:, 1]) | has_states[owners[:, 0]]
    gaps = abs(s[pairs[:, 0]] - s[pairs[:, 1]]).max((1, 2)) * in_doubt
    worst = gaps.argmax()
    first, second = (
        traces[owner].place(row - starts[owner])
        for owner, row in zip(owners[worst], pairs[worst], strict=True)
    )
    hertz = frequency[pairs[worst, 0]]
    if gaps[worst] > _REPEATABILITY:
        cause = (
            f"the same setting and frequency as {first}, but S differs by {gaps[worst]:.2g}: "
            "a control is missing, or a setting is wrong"
        )
        raise refusal(second, None, cause)
    message = (
        f"the frequency {_hertz(hertz)} ({hertz / 1e6:.10g} MHz) is repeated from {first}; "
        f"all rows are kept, with {len(pairs)} repeat(s) in all"
    )
    notes.add("repeated frequency", second, message)


def _hertz(frequency: float) -> str:
    return describe_band((frequency, frequency))
