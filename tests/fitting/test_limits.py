"""Sizes past a limit are refused at once, and a fit leaves the machine as it found it."""

import numpy as np
import pytest
import skrf
from threadpoolctl import threadpool_info, threadpool_limits

import jaxmatch as jm
from jaxmatch.circuits import Capacitor, in_parallel, ladder, series, shunt
from jaxmatch.fitting.threads import one_blas_thread
from tests.helpers import ROOT, Reactance

SWEEP = jm.Sweep([1e9] * 3, [0, 1, 2], np.zeros((3, 2, 2)), ["x"])
FILE = ROOT / "examples" / "sweeps" / "Cp=5pF_Cs=5pF.s2p"


@pytest.mark.parametrize(
    ("call", "limit"),
    [
        (lambda: jm.fit(SWEEP, levels={"x": 2**28}), "1,048,576"),
        (lambda: jm.fit(SWEEP, levels={"x": range(2**40)}), "1,048,576"),
        (lambda: jm.fit(SWEEP, "compact", steps=2**40), "2,147,483,647"),
        (lambda: jm.Control("x", 0, 2**40, levels=range(2**40)), "16,777,216"),
        (lambda: jm.Architecture((2**40,)), "65,536"),
        (lambda: jm.Recipe([jm.Phase(1, 1)], batch_size=2**40), "100,000,000"),
        (lambda: jm.grid_sweep(jm.ideal_l_network(), points=10**7), "100,000,000"),
        (lambda: jm.simulate_sweep(Reactance(), np.zeros(10**6), 10**6), "100,000,000"),
        (lambda: jm.random_sweep(Reactance(), 10**12), "100,000,000"),
        (lambda: jm.make_scenarios(Reactance(), 10**12), "100,000,000"),
    ],
)
def test_a_size_past_its_limit_is_refused_with_the_limit(call, limit):
    with pytest.raises(ValueError, match=limit):
        call()


@pytest.mark.parametrize("part", [FILE, str(FILE), skrf.Network(FILE)], ids=type)
def test_a_ladder_refuses_a_file_or_a_network_wherever_it_stands(part):
    tunable = shunt(Capacitor(jm.Control("C", 1, 2, "pF")))
    for arm in (part, series(part), shunt(in_parallel(Capacitor(1e-12), part))):
        with pytest.raises(ValueError, match="not files or measured networks"):
            ladder([tunable, arm], (1e9, 2e9))
    with pytest.raises(ValueError, match="not files or measured networks"):
        ladder(part, (1e9, 2e9))
    with pytest.raises(ValueError, match="must be a number in F"):
        ladder([tunable, series(Capacitor(part))], (1e9, 2e9))


def blas_threads():
    return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}


def test_a_fit_has_one_blas_thread_and_gives_the_users_back_even_if_it_fails(monkeypatch):
    def look(*_):
        seen.append(blas_threads())
        raise KeyboardInterrupt

    seen = []
    monkeypatch.setattr("jaxmatch.learn.in_fixed_order", look)
    with threadpool_limits(2, "blas"):
        users = blas_threads()
        with pytest.raises(KeyboardInterrupt):
            jm.fit(SWEEP)
        assert (seen, blas_threads()) == ([{1}], users)

        # As fits in two threads do, the first to begin ends first.
        first, second = one_blas_thread(), one_blas_thread()
        first.__enter__(), second.__enter__(), first.__exit__(None, None, None)
        assert blas_threads() == {1}
        second.__exit__(None, None, None)
        assert blas_threads() == users
