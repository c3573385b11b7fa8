import jax
import pytest

from jaxmatch.backend import compiler

pytestmark = pytest.mark.smoke


def test_it_works_alone_and_inside_a_callers_jit():
    double = compiler.tuned_jit(lambda x: 2 * x)
    assert double(2.0) == jax.jit(lambda: double(2.0))() == jax.grad(double)(1.0) * 2 == 4


def test_an_option_that_xla_has_dropped_is_left_out(monkeypatch):
    monkeypatch.setattr(compiler, "_CPU_OPTIONS", {"xla_cpu_no_such_option": 1})
    assert compiler.tuned_jit(lambda x: 2 * x)(2.0) == 4


def test_other_errors_come_through():
    with pytest.raises(ValueError, match="broadcast"):
        compiler.tuned_jit(lambda x: jax.numpy.broadcast_to(x, (2,)))(jax.numpy.ones(3))
