"""Other tools on the same weights, scenarios, threads and stop rule."""

import importlib
from functools import partial
from typing import NamedTuple

from benchmarks.common import SCENARIOS, compliance, in_fresh_process, matcher, scenarios
from jaxmatch.benchmark.workload import Case, named_model
from jaxmatch.study.tables import Table, significant
from jaxmatch.study.timing import timed


class Peer(NamedTuple):
    """`function` is in `benchmarks.peers`; it takes a model and returns a matcher of scenarios."""

    solver: str
    title: str
    function: str
    count: int


PEERS = (
    Peer("sapso", "PyTorch, one at a time", "pytorch.sapso_singly", 200),
    Peer("adam", "PyTorch, one at a time", "pytorch.adam_singly", 30),
    Peer("sapso", "PyTorch, batched, drops finished", "pytorch.sapso_batched", SCENARIOS),
    Peer("adam", "PyTorch, batched, drops finished", "pytorch.adam_batched", SCENARIOS),
    Peer("auto", "SciPy least_squares from mid-range", "scipy_stack.from_middle", 500),
    Peer("auto", "SciPy least_squares from the inverse", "scipy_stack.from_inverse", 2000),
    Peer("auto", "Optimistix LM from mid-range", "optimistix_lm.from_middle", SCENARIOS),
    Peer("auto", "Optimistix LM from the inverse", "optimistix_lm.from_inverse", SCENARIOS),
    Peer("closed_form", "scikit-rf circuit in SciPy", "scipy_stack.on_circuit", 20),
)


def compare() -> Table:
    """Time per scenario of each peer that is installed, over ours."""
    rows = []
    for peer in PEERS:
        module, function = peer.function.split(".")
        try:
            prepare = getattr(importlib.import_module(f"benchmarks.peers.{module}"), function)
        except ModuleNotFoundError as error:
            rows.append([peer.solver, f"{peer.title}: needs {error.name}", *[None] * 7])
            continue
        name = "rational" if peer.solver == "closed_form" else "compact"
        fitted, cases = named_model(name), scenarios(peer.count)
        # Ours is timed anew beside each peer, because a machine's speed drifts.
        mine = timed(matcher(fitted, scenarios(), peer.solver))
        theirs = timed(partial(prepare(fitted), cases))
        each = theirs.run_seconds / peer.count
        shares = (
            compliance(cases, mine.value.controls[: peer.count]),
            compliance(cases, theirs.value),
        )
        ratio = each / (mine.run_seconds / SCENARIOS)
        our_cold, their_cold = (
            in_fresh_process(Case(name, which), count)[0]
            for which, count in ((peer.solver, SCENARIOS), (peer.function, peer.count))
        )
        cold = our_cold, their_cold + each * (SCENARIOS - peer.count)
        figures = (significant(value, 2) for value in (1e6 * each, ratio, *cold))
        rows.append([peer.solver, peer.title, peer.count, *figures, *shares])
    columns = {"ours": "", "peer": "", "its scenarios": "d", "its µs each": ",g"}
    columns |= {
        "warm, we are faster by": ",g",
        "our cold (s)": ",g",
        "its cold (s)": ",g",
        "we comply": ".2%",
        "it complies": ".2%",
    }
    note = (
        "Our time per scenario is from one call on all 9000; a slow peer gets the first few. Both "
        "compliances are on the peer's scenarios. Cold is a fresh process's time to its first 9000 "
        "answers, after its imports and with no compile cache; a slow peer's other scenarios are "
        "added at its warm rate. PyTorch and SciPy always run on the CPU. Times vary from "
        "run to run, so they and their ratios have two significant figures."
    )
    return Table("Against other tools", columns, rows, note)
