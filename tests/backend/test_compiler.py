import gc

import jax
import pytest

from jaxmatch.backend import compiler

pytestmark = pytest.mark.smoke


def test_a_callers_jit_is_noticed_even_without_traced_arguments():
    inside = []
    jax.jit(lambda: inside.append(compiler.is_tracing()))()
    assert inside == [True]
    assert not compiler.is_tracing()


def test_only_an_option_that_xla_has_dropped_is_left_out(monkeypatch):
    kept = {"xla_backend_optimization_level": 1}
    assert compiler._supported(kept | {"xla_cpu_no_such_option": 1, "xla_nor_this": True}) == kept
    monkeypatch.setattr(compiler, "_QUICK_OPTIONS", {"xla_cpu_no_such_option": 1})
    assert compiler.tuned_jit(lambda x: 2 * x, quick=True, one_core=True)(2.0) == 4


@pytest.mark.parametrize("running", [False, True])
def test_the_garbage_collector_is_left_as_it_was_even_after_an_error(running):
    try:
        gc.enable() if running else gc.disable()
        with pytest.raises(RuntimeError, match="False"), compiler.collector_paused():
            raise RuntimeError(gc.isenabled())
        assert gc.isenabled() == running
    finally:
        gc.enable()
