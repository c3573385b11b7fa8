"""Other tools on the same weights, scenarios, threads and stop rule."""

import importlib
from functools import partial
from typing import NamedTuple

from benchmarks.common import SCENARIOS, compliance, matcher, model, scenarios
from jaxmatch.study.tables import Table
from jaxmatch.study.timing import timed


class Peer(NamedTuple):
    """`function` is in `benchmarks.peers`; it takes a model and returns a matcher of scenarios."""

    solver: str
    title: str
    function: str
    count: int
    target: int


PEERS = (
    Peer("sapso", "PyTorch, one at a time", "pytorch.sapso_singly", 200, 10),
    Peer("adam", "PyTorch, one at a time", "pytorch.adam_singly", 30, 100),
    Peer("sapso", "PyTorch, batched, drops finished", "pytorch.sapso_batched", SCENARIOS, 1.5),
    Peer("adam", "PyTorch, batched, drops finished", "pytorch.adam_batched", SCENARIOS, 1.5),
    Peer("sapso", "plain vmap of a while_loop", "plain_vmap.sapso", 3000, 2),
    Peer("auto", "SciPy least_squares from mid-range", "scipy_stack.from_middle", 500, 1000),
    Peer("auto", "SciPy least_squares from the inverse", "scipy_stack.from_inverse", 2000, 1000),
    Peer("auto", "Optimistix LM from mid-range", "optimistix_lm.from_middle", SCENARIOS, 3),
    Peer("auto", "Optimistix LM from the inverse", "optimistix_lm.from_inverse", SCENARIOS, 3),
    Peer("closed_form", "scikit-rf circuit in SciPy", "scipy_stack.on_circuit", 20, 10_000),
)


def compare() -> Table:
    """Time per scenario of each peer that is installed, over ours."""
    rows = []
    for peer in PEERS:
        module, function = peer.function.split(".")
        try:
            prepare = getattr(importlib.import_module(f"benchmarks.peers.{module}"), function)
        except ModuleNotFoundError as error:
            rows.append([peer.solver, f"{peer.title}: needs {error.name}", *[None] * 6])
            continue
        fitted = model("rational" if peer.solver == "closed_form" else "compact")
        cases = scenarios(peer.count)
        # Ours is timed anew beside each peer, because a machine's speed drifts.
        mine = timed(matcher(fitted, scenarios(), peer.solver))
        theirs = timed(partial(prepare(fitted), cases))
        each = theirs.run_seconds / peer.count
        shares = (
            compliance(cases, mine.value.controls[: peer.count]),
            compliance(cases, theirs.value),
        )
        ratio = each / (mine.run_seconds / SCENARIOS)
        rows.append([peer.solver, peer.title, peer.count, 1e6 * each, ratio, peer.target, *shares])
    columns = {"ours": "", "peer": "", "its scenarios": "d", "its µs each": ",.0f"}
    columns |= {
        "we are faster by": ",.1f",
        "target": ",g",
        "we comply": ".2%",
        "it complies": ".2%",
    }
    note = (
        "Our time per scenario is from one call on all 9000; a slow peer gets the first few. Both "
        "compliances are on the peer's scenarios. Compile time is left out on both sides. PyTorch "
        "and SciPy always run on the CPU."
    )
    return Table("Against other tools", columns, rows, note)
