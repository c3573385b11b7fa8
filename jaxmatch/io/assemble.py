"""From traces to a `Sweep`, a `Load` or `Readings`, with the checks that hold for every format."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from jaxmatch.domain import Control, Domain, describe_band
from jaxmatch.formats.folders.directions import HOW_TO_REVERSE
from jaxmatch.formats.names import COUNTER
from jaxmatch.formats.problems import Notes, refusal
from jaxmatch.formats.tables.csv_data import DataTable
from jaxmatch.formats.traces import NO_FORWARD, Setting, Trace, is_placeholder
from jaxmatch.formats.units import converted, split_label
from jaxmatch.measurements import Load, Readings, Sweep

# By number of ports. A two-port's gain gathers the errors of four measured values.
PASSIVE_GAIN = {1: 1.001, 2: 1.01}

# Two measurements of one state differ by drift and noise; by more, they are two states.
_REPEATABILITY = 0.1
# The same, where a column of text may be what tells them apart.
_REPEATABILITY_BESIDE_TEXT = 0.01
# The share of the points that may be missing.
_MOST_MISSING = 0.2
# The |S21| up to which a load only leaks to the analyser's second port, and from which it is none.
_LEAK, _THROUGH = 0.03, 0.3


def assemble_sweep(traces: Sequence[Trace], notes: Notes) -> Sweep:
    """The traces' rows, sorted by setting and then by frequency."""
    for trace in traces:
        _check_tuner(trace)
    traces = _without_gaps(traces, notes, with_settings=True)
    for trace in traces:
        _note_gain(trace, notes)
    names, units, controls = _unify_controls(traces)
    frequency = np.concatenate([trace.frequency for trace in traces])
    s = np.concatenate([trace.s for trace in traces])
    if not s[:, 0, 1].any() and not s[:, 1, 0].any():
        raise refusal(traces[0].place(), None, "S21 and S12 are 0 throughout: not measured")
    for name in [name for name in names if COUNTER.fullmatch(name)]:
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
    trace = _reflection(traces[0], notes)
    if len(traces) > 1:
        raise refusal(trace.origin, None, f"{len(traces)} sets of data, but a load is one")
    (trace,) = _without_gaps([trace], notes, with_settings=False)
    order, repeats = _sort(trace.frequency, np.empty((len(trace.s), 0)))
    varying = [own.name for own in trace.settings if np.ptp(own.value) != 0]
    if varying and repeats.size:
        raise refusal(trace.origin, None, f"several loads, one for each {varying[0]!r}: keep one")
    if unused := [own.name for own in trace.settings if np.ndim(own.value)]:
        message = f"read as one load, without the column(s) {', '.join(unused)}"
        notes.add("unused columns", trace.origin, message)
    _note_gain(trace, notes)
    _check_repeats([trace], trace.frequency, trace.s, repeats, notes)
    return Load(trace.frequency[order], trace.s[order, 0, 0])


def assemble_readings(table: DataTable, domain: Domain, notes: Notes) -> Readings:
    """The table's rows in file order. Missing numbers stay NaN, for the matcher to mark."""
    header = table.header
    if missing := [name for name in domain.names if name not in table.expected]:
        cause = (
            f"no column for {', '.join(missing)}: readings need the present setting of every "
            f"control ({', '.join(domain.names)}), and the header has {', '.join(header.labels)}"
        )
        raise header.refusal(cause)
    if table.network.s.shape[-1] != 1:
        raise header.refusal("two-port data, but a reading is one reflection")
    controls = np.stack([_present(table, control) for control in domain.controls], axis=-1)
    # Blank rows between readings keep the answers in step with the file; those below are padding.
    rows = slice(len(table.blank) - table.blank[::-1].argmin())
    _note_gain(table.network, notes)
    return Readings(table.network.frequency[rows], table.network.s[rows, 0, 0], controls[rows])


def _present(table: DataTable, control: Control) -> np.ndarray:
    header, column = table.header, table.expected[control.name]
    is_bare = column.label.casefold() == control.name.casefold()
    values, unit = column.numbers(header, "" if is_bare else split_label(column.label)[1])
    if (scaled := converted(values, unit or control.unit, control.unit or unit)) is None:
        cause = (
            f"{column.label!r} is in {unit}, but the model's {control.name} is in {control.unit}"
        )
        raise header.refusal(cause)
    return scaled


def _note_gain(trace: Trace, notes: Notes) -> None:
    """Warn of data that give out more power than they take in."""
    ports = trace.s.shape[-1]
    gain = _largest_singular_value(trace.s) if ports == 2 else abs(trace.s[:, 0, 0])
    if (active := np.flatnonzero(gain > PASSIVE_GAIN[ports])).size:
        row = active[gain[active].argmax()]
        message = (
            f"the data are not passive at {len(active)} of {len(gain)} points: "
            f"{'|Gamma|' if ports == 1 else 'the gain'} reaches {gain[row]:.4g}, above 1; "
            "they are read as they are, but check the calibration and the format"
        )
        notes.add("not passive", trace.place(row), message)


def _largest_singular_value(s: np.ndarray) -> np.ndarray:
    """In closed form, since LAPACK takes longer over 2 x 2 matrices than parsing them does."""
    power = (s.real**2 + s.imag**2).sum((1, 2))
    determinant = abs(s[:, 0, 0] * s[:, 1, 1] - s[:, 0, 1] * s[:, 1, 0])
    return np.sqrt((power + np.sqrt(np.fmax(power**2 - 4 * determinant**2, 0))) / 2)


def _reflection(trace: Trace, notes: Notes) -> Trace:
    """A one-port, or the reflection that an analyser saved beside what is only leakage."""
    if trace.s.shape[-1] == 1:
        return trace
    order = -1 if trace.unmeasured == NO_FORWARD else 1
    s, reference = trace.s[:, ::order, ::order], trace.reference[:, ::order]
    leak = 0 if is_placeholder(s[:, 1, 0]) else np.nan_to_num(abs(s[:, 1, 0])).max()
    is_one_way = bool(trace.unmeasured) or is_placeholder(s[:, 1, 1])
    if not is_one_way or leak > _THROUGH or is_placeholder(s[:, 0, 0]):
        raise refusal(trace.origin, None, "two-port data, but a load is a one-port such as a .s1p")
    if leak > _LEAK:
        own, other = ("S11", "S21") if order == 1 else ("S22", "S12")
        message = (
            f"{own} is taken as the load, but |{other}| reaches {leak:.2g}: is this a two-port?"
        )
        notes.add("transmission", trace.origin, message)
    return trace.completed(s[:, :1, :1], reference[:, :1])


def _without_gaps(traces: Sequence[Trace], notes: Notes, *, with_settings: bool) -> list[Trace]:
    """The traces without the points that lack a number, unless those are many."""
    kept, first, missing = [], None, 0
    for trace in traces:
        if (trace.frequency < 0).any():
            row = int((trace.frequency < 0).argmax())
            raise refusal(trace.place(row), None, "the frequency is negative")
        gaps = {"the frequency": ~np.isfinite(trace.frequency)}
        gaps["a value"] = ~np.isfinite(trace.s).all((1, 2))
        for own in trace.settings if with_settings else ():
            gaps[own.name] = np.broadcast_to(~np.isfinite(own.value), trace.frequency.shape)
        bad = np.any(list(gaps.values()), axis=0)
        if bad.any():
            row = int(bad.argmax())
            what = next(name for name, own in gaps.items() if own[row])
            first = first or (trace.place(row), f"{what} is missing or not finite")
            missing += int(bad.sum())
        if not bad.all():
            kept.append(trace.take(~bad) if bad.any() else trace)
    if first:
        total = sum(len(trace.s) for trace in traces)
        if missing > max(_MOST_MISSING * total, total > 2):
            cause = f"{first[1]}; {missing} of {total} points lack a number, too many to leave out"
            raise refusal(first[0], None, cause)
        notes.add("missing", first[0], f"{first[1]}; {missing} of {total} points are dropped")
    return kept


def _check_tuner(trace: Trace) -> None:
    if trace.s.shape[-1] != 2:
        raise refusal(trace.origin, None, "one-port data, but a tuner's sweep is a two-port")
    if trace.unmeasured:
        lacking = trace.unmeasured.replace("and", "or")
        cause = f"{trace.unmeasured} were not measured, and a tuner with no {lacking} is half known"
        raise refusal(trace.place(), None, f"{cause}: {HOW_TO_REVERSE}")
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
    if (values := converted(setting.value, setting.unit, unit)) is None:
        own, usual = (f"the unit {text}" if text else "no unit" for text in (setting.unit, unit))
        raise refusal(trace.place(), None, f"{setting.name} has {own} here, but {usual} elsewhere")
    # A name such as v=-0 must not show as a negative zero.
    return np.broadcast_to(values, trace.frequency.shape) + 0.0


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
    # But where most frequencies come again, the file holds several sweeps.
    inner = np.bincount(owners[owners[:, 0] == owners[:, 1], 0], minlength=len(traces))
    has_states = (inner > 1) & (2 * inner >= np.diff(starts)) & (np.ptp(frequency) > 0)
    has_states |= [any(np.ndim(own.value) for own in trace.settings) for trace in traces]
    textual = [label for trace in traces for label in trace.text_columns]
    in_doubt = (owners[:, 0] != owners[:, 1]) | has_states[owners[:, 0]] | bool(textual)
    gaps = abs(s[pairs[:, 0]] - s[pairs[:, 1]]).max((1, 2)) * in_doubt
    worst = gaps.argmax()
    first, second = (
        traces[owner].place(row - starts[owner])
        for owner, row in zip(owners[worst], pairs[worst], strict=True)
    )
    hertz = frequency[pairs[worst, 0]]
    is_by_text = textual and len(pairs) > len(frequency) / 4
    if gaps[worst] > (_REPEATABILITY_BESIDE_TEXT if is_by_text else _REPEATABILITY):
        cause = (
            f"the same setting and frequency as {first}, but S differs by {gaps[worst]:.2g}: "
            "a control is missing, or a setting is wrong"
        )
        cause += f"; the text under {textual[0]!r} is no setting: use numbers" if textual else ""
        raise refusal(second, None, cause)
    message = (
        f"the frequency {_hertz(hertz)} ({hertz / 1e6:.10g} MHz) is repeated from {first}; "
        f"all rows are kept, with {len(pairs)} repeat(s) in all"
    )
    notes.add("repeated frequency", second, message)


def _hertz(frequency: float) -> str:
    return describe_band((frequency, frequency))
