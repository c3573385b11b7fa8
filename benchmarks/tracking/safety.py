"""Faulty sensors, bounded probes, changes of frequency, and targets other than 50 ohm."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import jaxmatch as jm
from benchmarks.simulated.loop import (
    Run,
    able_to_present,
    at_another_frequency,
    close_loop,
    further_along,
)
from benchmarks.simulated.sensors import SENSORS, Sensor, wrong_sign
from benchmarks.tracking import LARGEST_LOAD, MOVES, READINGS, TUNERS, UNITS, fitted
from jaxmatch.domain import nearest_setting
from jaxmatch.study.loop.units import REALISTIC
from jaxmatch.study.tables import Table
from jaxmatch.tracking.diagnosis import Entry, Fault, likely_fault

STEPS, STEPS_OF_A_HOP = 12, 7
# A cause is named for one unit at a time, so there are fewer of them.
DIAGNOSED = 20
# A hop on one antenna: the relative change of frequency, and the σ of its load's random change.
HOP, HOP_CHANGE = 0.03, 0.2
KINDS = {True: "with phase", False: "|Γ| alone"}
COLUMNS = {"mean readings to a match": ".2f", "matched": ".1%", "OK": ".1%", "wrongly OK": ".2%"}


def faults(name: str, count: int) -> Iterator[Table]:
    """The answers under each fault of the sensor."""
    rows = []
    for phase, kind in KINDS.items():
        tracker, units = _tracker(name, phase), _units(name, count)
        for label, sensor in _sensors(phase).items():
            answers = close_loop(tracker, units, STEPS, READINGS, sensor=sensor).answers
            wrong = answers.wrongly_ok()
            rows.append([kind, label, answers.marked_ok().mean(), wrong.mean(), wrong.max()])
    columns = {"sensor": "", "fault": "", "OK": ".1%", "wrongly OK": ".2%", "at the worst": ".2%"}
    yield Table(f"{name}: all answers to {STEPS} readings of {count} units", columns, rows)


def causes(name: str, count: int) -> Iterator[Table]:
    """The last cause that `jaxmatch track` would name, for each fault."""
    rows, count = [], min(count, DIAGNOSED)
    units = _units(name, count)
    for phase, kind in KINDS.items():
        tracker = _tracker(name, phase)
        for label, sensor in _sensors(phase).items():
            named = Counter(_last_cause(tracker, units, row, sensor) for row in range(count))
            rows.append([kind, label, *(named[fault] for fault in (None, *Fault))])
    columns = {"sensor": "", "fault": "", "none": "d"} | {each.name.lower(): "d" for each in Fault}
    yield Table(f"{name}: causes named in {STEPS} readings of {count} units", columns, rows)


def probes(name: str, count: int) -> Iterator[Table]:
    """From |Γ| alone: the worst |Γ| on the way, by the first setting and `largest_probe`."""
    units, free = _units(name, count), _tracker(name, False)
    domain = free.model.domain
    clear = free.start(free.init(units.frequency))
    middle = nearest_setting(domain, 0 * clear + (domain.lower + domain.upper) / 2)
    rows = []
    for label, first, largest in (
        ("mid-range", middle, 1.0),
        *(("transparent", clear, largest) for largest in (1.0, 0.8, 0.5)),
    ):
        tracker = _tracker(name, False, largest_probe=largest)
        run = close_loop(tracker, units.replace(controls=first), STEPS, READINGS)
        rows.append([label, largest, *_figures(run), *np.quantile(run.worst(), [0.5, 0.9, 1])])
    columns = {"first setting": "", "largest probe": ".1f"} | COLUMNS
    columns |= dict.fromkeys(("worst |Γ|: median", "90%", "most"), ".3f")
    yield Table(f"{name}: {STEPS} readings of {count} units, from |Γ| alone", columns, rows)


def hops(name: str, count: int) -> Iterator[Table]:
    """A hop to a new frequency and load, and back, against starting afresh."""
    here = _units(name, count)
    there = at_another_frequency(here, LARGEST_LOAD, MOVES)
    near = further_along(here, HOP, HOP_CHANGE, MOVES)
    rows = []
    for phase, kind in KINDS.items():
        tracker = _tracker(name, phase)
        first = _from_start(tracker, here, tracker.init(here.frequency), 0)
        away = _from_start(tracker, there, tracker.retune(first.state, there.frequency), 1)
        back = tracker.retune(away.state, here.frequency)
        runs = {
            "same antenna, afresh": _from_start(tracker, near, tracker.init(near.frequency), 1),
            "same antenna, retuned": _from_start(
                tracker, near, tracker.retune(first.state, near.frequency), 1
            ),
            "unrelated load, afresh": _from_start(tracker, there, tracker.init(there.frequency), 1),
            "unrelated load, retuned": away,
            "return, afresh": first,
            "return, retuned": _from_start(tracker, here, back, 2),
        }
        for label, run in runs.items():
            ok = run.answers.status == jm.Status.OK
            rows.append([kind, label, *_figures(run), _mean_readings(ok)])
    columns = {"sensor": "", "hop": ""} | COLUMNS | {"mean readings to OK": ".2f"}
    yield Table(f"{name}: {STEPS_OF_A_HOP} readings of {count} units after a hop", columns, rows)


def targets(name: str, count: int) -> Iterator[Table]:
    """Targets all round the chart, for a sensor as crude as the others and for a tenth of that."""
    angles = np.exp(2j * np.pi * np.asarray(jax.random.uniform(MOVES, (count,))))
    rows = []
    for phase, share in ((True, 1.0), (True, 0.1), (False, 1.0)):
        errors = REALISTIC | {each: share * REALISTIC[each] for each in ("noise", "directivity")}
        for size in (0.3, 0.6, 0.9):
            target = size * angles
            units = able_to_present(
                jm.make_units(TUNERS[name](), count, key=UNITS, **errors), target
            )
            tracker = jm.Tracker(fitted(name), phase=phase, target=target, **errors)
            run = close_loop(tracker, units, STEPS, READINGS, target=target)
            rows.append([KINDS[phase], errors["directivity"], size, *_figures(run)])
    columns = {"sensor": "", "directivity": ".3f", "|T|": ".1f"} | COLUMNS
    yield Table(f"{name}: {STEPS} readings of {count} units, each with a target", columns, rows)


def _units(name: str, count: int) -> jm.Units:
    return jm.make_units(TUNERS[name](), count, key=UNITS, largest_load=LARGEST_LOAD, **REALISTIC)


def _tracker(name: str, phase: bool, **more: Any) -> jm.Tracker:
    return jm.Tracker(fitted(name), phase=phase, largest_load=LARGEST_LOAD, **REALISTIC, **more)


def _sensors(phase: bool) -> dict[str, Sensor]:
    return {label: each for label, each in SENSORS.items() if phase or each is not wrong_sign}


def _from_start(tracker: jm.Tracker, units: jm.Units, state: Any, visit: int) -> Run:
    units, key = units.replace(controls=tracker.start(state)), jax.random.fold_in(READINGS, visit)
    return close_loop(tracker, units, STEPS_OF_A_HOP, key, state=state)


def _figures(run: Run) -> list[float]:
    """Those of `COLUMNS`: "matched" and "OK" are of the last answer, "wrongly OK" of all."""
    answers = run.answers
    matched = np.vstack([run.first, answers.magnitudes]) < 0.2
    shares = answers.complies()[-1], answers.marked_ok()[-1], answers.wrongly_ok().mean()
    # A first setting that matches took no reading.
    return [_mean_readings(matched) - 1, *shares]


def _mean_readings(reached: np.ndarray) -> float:
    """Until the first True of each column. One that has none counts one more than were taken."""
    return float(np.where(reached.any(axis=0), reached.argmax(axis=0), len(reached)).mean() + 1)


def _last_cause(tracker: jm.Tracker, units: jm.Units, row: int, sensor: Sensor) -> Fault | None:
    frequency, controls = float(units.frequency[row]), np.asarray(units.controls[row])
    state, rng = tracker.init(frequency), np.random.default_rng(row)
    true, record, cause = [], [], None
    for number in range(STEPS):
        true.append(np.asarray(units.read(controls, jax.random.fold_in(READINGS, number)))[row])
        reading = complex(sensor(true, rng)) if tracker.phase else float(abs(sensor(true, rng)))
        state, result = tracker.update(state, reading, controls)
        record.append(Entry(reading, tuple(controls.tolist()), float(state.trust.evidence)))
        cause = likely_fault(tracker, frequency, REALISTIC["noise"], record, cause)
        controls = np.asarray(result.controls)
    return cause
