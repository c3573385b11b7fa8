"""How often each loop and branch of a call runs. It needs only the CPU."""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
from jax.extend.core import Literal

# Every loop and branch is named for its place in the program, such as LOOP_12_3 or LOOP_7b1.
PREFIX = "LOOP"


class Run(NamedTuple):
    """A call that was run on the CPU.

    Attributes:
        function: The call, on flat `arguments`, with its loops and branches named.
        counts: How often each of those ran. An unrolled loop's turn counts once.
        turns: The turns that wait for a test: those of `while` loops, and branches.
        fixed_turns: The turns of loops whose length is known when they are compiled.
    """

    function: Callable[..., Any]
    arguments: list[Any]
    result: Any
    counts: Counter[str]
    turns: int
    fixed_turns: int


def run_counted(function: Callable[..., Any], *arguments: Any) -> Run:
    """Run `function(*arguments)`, and count."""
    program, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    leaves, counts = jax.tree.leaves(arguments), Counter[str]()
    unrolled: dict[str, int] = {}
    outputs = jax.block_until_ready(jax.jit(_named(program, unrolled, counts))(*leaves))
    jax.effects_barrier()
    for name, steps in unrolled.items():
        counts[name] = -(-counts[name] // steps)
    fixed = sum(counts[name] for name in unrolled)
    result = jax.tree.unflatten(jax.tree.structure(shapes), outputs)
    return Run(_named(program, {}, None), leaves, result, counts, counts.total() - fixed, fixed)


def _named(
    program: Any, unrolled: dict[str, int], counts: Counter[str] | None
) -> Callable[..., list[Any]]:
    """Interpret a jaxpr. Each scan's steps per turn go to `unrolled`, and each run to `counts`."""

    def counted(body: Any, name: str) -> Any:
        def run(*values: Any) -> list[Any]:
            if counts is not None:
                jax.debug.callback(lambda: counts.update([name]))
            return interpret(body, values, name)

        shapes = [
            jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in body.in_avals
        ]
        return jax.make_jaxpr(run)(*shapes)

    def apply(equation: Any, values: list[Any], name: str) -> list[Any]:
        kind, settings = equation.primitive.name, dict(equation.params)
        called = settings.get("jaxpr" if kind in ("jit", "pjit") else "call_jaxpr")
        if called is not None:
            return interpret(called, values, name)
        if kind == "cond":
            branches = enumerate(settings["branches"])
            settings["branches"] = tuple(counted(each, f"{name}b{n}") for n, each in branches)
        elif kind == "while":
            settings["body_jaxpr"] = counted(settings["body_jaxpr"], name)
        elif kind == "scan":
            settings["jaxpr"] = counted(settings["jaxpr"], name)
            unrolled[name] = int(settings["unroll"]) or max(1, settings["length"])
        else:
            outputs = equation.primitive.bind(*values, **settings)
            return outputs if equation.primitive.multiple_results else [outputs]
        with jax.named_scope(name):
            return equation.primitive.bind(*values, **settings)

    def interpret(closed: Any, values: Sequence[Any], path: str) -> list[Any]:
        jaxpr = closed.jaxpr
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *values], strict=True))

        def read(variables: Sequence[Any]) -> list[Any]:
            return [each.val if isinstance(each, Literal) else known[each] for each in variables]

        for number, equation in enumerate(jaxpr.eqns):
            outputs = apply(equation, read(equation.invars), f"{path}_{number}")
            known.update(zip(equation.outvars, outputs, strict=True))
        return read(jaxpr.outvars)

    return lambda *values: interpret(program, values, PREFIX)
