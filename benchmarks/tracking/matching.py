"""How soon a unit is matched, how well it stays so, and what an update costs."""

from collections.abc import Iterator

import jax
import numpy as np

import jaxmatch as jm
from benchmarks.simulated.coordinate_search import coordinate_search
from benchmarks.tracking import LARGEST_LOAD, MOVES, READINGS, TUNERS, UNITS, fitted
from jaxmatch.study.loop.runs import Answers, track
from jaxmatch.study.loop.units import REALISTIC
from jaxmatch.study.tables import Table
from jaxmatch.study.timing import describe_machine, peak_memory_bytes, timed

DRIFT, DRIFT_READINGS, JUMP_AFTER = 0.03, 200, 20
SEARCH_READINGS = 200


def one_reading(name: str, count: int) -> Iterator[Table]:
    """`match_batch` and `match_load` on units with a perfect sensor."""
    rows = []
    for tolerance in (0.01, 0.03):
        units = jm.make_units(TUNERS[name](), count, key=UNITS, tolerance=tolerance)
        seen = fitted(name), units.frequency, units.read(units.controls, READINGS), units.controls
        results = {
            "reading, tolerance not given": jm.match_batch(*seen),
            "reading": jm.match_batch(*seen, tolerance=tolerance),
            "known load": jm.match_load(*seen[:2], units.gamma_load, tolerance=tolerance),
        }
        for call, result in results.items():
            good, ok = np.abs(units.reflection(result.controls)) < 0.2, np.equal(result.status, 0)
            right = good[ok].mean() if ok.any() else None
            rows.append([call, tolerance, good.mean(), ok.mean(), right])
    columns = {"from": "", "tolerance": ".0%"}
    columns |= dict.fromkeys(("comply", "marked OK", "OK that comply"), ".2%")
    yield Table(f"{name}: one call on {count} units", columns, rows)


def with_phase(name: str, count: int) -> Iterator[Table]:
    """A realistic unit with a vector sensor."""
    return _loop(name, count, phase=True, largest_load=None)


def swr(name: str, count: int) -> Iterator[Table]:
    """A realistic unit with an SWR bridge."""
    return _loop(name, count, phase=False, largest_load=LARGEST_LOAD)


def moving(name: str, count: int) -> Iterator[Table]:
    """A load that drifts, and one that also jumps."""
    units = jm.make_units(TUNERS[name](), count, key=UNITS, **REALISTIC)

    def drift(units: jm.Units, number: int) -> jm.Units:
        return units.drifted(DRIFT, jax.random.fold_in(MOVES, number))

    def jump(units: jm.Units, number: int) -> jm.Units:
        return units.jumped(MOVES) if number == JUMP_AFTER - 1 else drift(units, number)

    def figures(run: Answers, scored: slice) -> list[float]:
        shares = run.complies()[scored], run.marked_ok()[scored], run.wrongly_ok()[scored]
        return [*map(np.mean, shares), shares[2].max()]

    told, untold = (jm.Tracker(fitted(name), drift=each, **REALISTIC) for each in (DRIFT, 0.0))
    rows = [
        [label, *figures(track(tracker, units, DRIFT_READINGS, READINGS, drift), slice(None))]
        for label, tracker in ((f"drift={DRIFT}", told), ("drift=0, but it moves", untold))
    ]
    jumped = track(told, units, JUMP_AFTER + 4, READINGS, jump)
    for after in range(4):
        scored = slice(JUMP_AFTER + after, JUMP_AFTER + after + 1)
        rows.append([f"reading {after + 1} after a jump", *figures(jumped, scored)])
    shares = ("matched", "marked OK", "wrongly OK", "wrongly OK, worst reading")
    note = f"{DRIFT_READINGS} readings from a cold start, each answer scored after the next move."
    columns = {"load": ""} | dict.fromkeys(shares, ".2%")
    yield Table(f"{name}: {count} loads that drift by {DRIFT}", columns, rows, note)


def cost(name: str, count: int) -> Iterator[Table]:
    """The time of the second update, and the memory."""
    rows = []
    for size in (1, count):
        for phase in (True, False):
            units = jm.make_units(TUNERS[name](), size, key=UNITS, **REALISTIC)
            tracker = jm.Tracker(fitted(name), phase=phase, **REALISTIC)
            rows.append([str(phase), size, *_update_cost(tracker, units)])
    columns = {"phase": "", "beliefs": "d", "compile s": ".1f", "update ms": ".2f"}
    columns |= {"state MB": ".3f", "process's peak GB": ".2f"}
    yield Table(f"{name}: one update", columns, rows, describe_machine())


def _update_cost(tracker: jm.Tracker, units: jm.Units) -> list[float]:
    def read(controls: jax.Array) -> jax.Array:
        reading = units.read(controls, READINGS)
        return reading if tracker.phase else abs(reading)

    reading = read(units.controls)
    first = timed(lambda: tracker.update(tracker.init(units.frequency), reading, units.controls), 0)
    state, controls = first.value[0], first.value[1].controls
    reading = read(controls)
    second = timed(lambda: tracker.update(state, reading, controls)[1])
    size = sum(leaf.nbytes for leaf in jax.tree.leaves(state))
    peak = (peak_memory_bytes() or np.nan) / 1e9
    return [first.compile_seconds, 1e3 * second.run_seconds, size / 1e6, peak]


def _loop(name: str, count: int, phase: bool, largest_load: float | None) -> Iterator[Table]:
    units = jm.make_units(TUNERS[name](), count, key=UNITS, largest_load=largest_load, **REALISTIC)
    tracker = jm.Tracker(fitted(name), phase=phase, largest_load=largest_load or 1.0, **REALISTIC)
    run = track(tracker, units, 8, READINGS)
    shares = {
        "comply": run.complies(),
        "marked OK": run.marked_ok(),
        "wrongly OK": run.wrongly_ok(),
    }
    title = f"{name}: {count} realistic units, " + ("with phase" if phase else "from |Γ| alone")
    columns = {"readings": ""} | {str(number): ".2%" for number in range(1, 9)}
    yield Table(title, columns, [[label, *each] for label, each in shares.items()])

    search = coordinate_search(tracker.model.domain, units, SEARCH_READINGS, READINGS)
    rows = []
    for label, each in (("tracker", run), ("coordinate search", search)):
        needed = each.readings_to_a_match()
        quantiles = np.quantile(needed, [0.5, 0.9], method="higher")
        rows.append([label, *quantiles, len(each.status), np.isfinite(needed).mean()])
    columns = {"method": "", "median": ".0f", "90%": ".0f", "given": "d", "matched by then": ".2%"}
    yield Table("Readings to a match", columns, rows)
