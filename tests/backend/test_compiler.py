import jax
import pytest

from jaxmatch.backend import compiler

pytestmark = pytest.mark.smoke


def test_a_callers_jit_is_noticed_even_without_traced_arguments():
    inside = []
    jax.jit(lambda: inside.append(compiler.is_tracing()))()
    assert inside == [True]
    assert not compiler.is_tracing()


def test_an_option_that_xla_has_dropped_is_left_out(monkeypatch):
    monkeypatch.setattr(compiler, "_CPU_OPTIONS", {"xla_cpu_no_such_option": 1})
    monkeypatch.setattr(compiler, "_options", compiler._options.__wrapped__)
    assert compiler.tuned_jit(lambda x: 2 * x)(2.0) == 4
