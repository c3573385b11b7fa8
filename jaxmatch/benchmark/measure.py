"""Measure the workload on the default device."""

from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.compilation_cache import compilation_cache

from jaxmatch.benchmark.precision import FORMATS, is_native, with_operands
from jaxmatch.benchmark.results import Results, Row
from jaxmatch.benchmark.workload import CASES, SCENARIOS, VERSION, Case, named_model
from jaxmatch.study.timing import describe_hardware, peak_memory_bytes, timed, versions

GROWTH = "growth"

_SMALL_BATCHES = (1, 100)
_LARGE_BATCHES = tuple(SCENARIOS * 4**power for power in range(1, 6))
# The device is saturated when four times the batch raises its rate by less than this factor.
_LEAST_GAIN = 1.1
_LOW_PRECISION_CASES = ("auto", "ims", "ims-paper", "sapso-paper")


def measure_workload(
    names: Sequence[str],
    quick: bool,
    low_precision: bool,
    trace: Path | None,
    announce: Callable[[str], None],
) -> Generator[Results, None, None]:
    """The results so far, after each row. `names` are those of `CASES`, or `GROWTH`."""
    plan = [(name, "") for name in names if name != GROWTH]
    if low_precision:
        if not (lowered := [name for name in names if name in _LOW_PRECISION_CASES]):
            raise ValueError(f"--low-precision needs a case of {', '.join(_LOW_PRECISION_CASES)}")
        plan += [(name, each) for name in lowered for each in FORMATS]
    seconds, calls = 0.2 if quick else 1.0, {}

    def rows() -> Iterator[Row]:
        for number, (name, operands) in enumerate(plan, start=1):
            label = f"{name}-{operands}" if operands else name
            announce(f"{number}/{len(plan)} {label}")
            row, call = measure(label, CASES[name], CASES[name].count(quick), seconds, operands)
            if call and trace:
                calls[label] = call
            yield row
        if GROWTH in names:
            rate = next((row.per_second for row in results.rows if row.case == "auto"), None)
            yield from grow(rate or 0.0, quick, seconds, announce)

    with _compile_cache_off():
        results = Results(VERSION, quick, describe_hardware(), versions(), 0.0, [])
        for row in rows():
            results = results._replace(
                rows=[*results.rows, row],
                # Again, because one slow spell of a shared machine would flatter every share.
                matmul_flops_per_second=max(results.matmul_flops_per_second, matmul_peak()),
                peak_memory_bytes=_peak_memory(),
            )
            yield results
        if trace:
            announce("tracing")
            _write_trace(trace, calls)
    yield results._replace(complete=True)


def measure(
    label: str, case: Case, count: int, seconds: float, operands: str = ""
) -> tuple[Row, Callable[[], Any] | None]:
    """A case's row, timing each call for about so many seconds; and its call on the device."""
    model: Any = named_model(case.model)
    if operands:
        model = with_operands(model, operands, is_native(operands))
    try:
        inputs = case.inputs(count)
        if operands and not is_native(operands):
            compliance = case.compliance(np.asarray(case.match(model, *inputs).controls))
            remark = f"operands rounded, as this device has no {operands}; not timed"
            return Row(label, count, compliance, remark=remark), None
        host = timed(lambda: jax.device_get(case.match(model, *inputs)), seconds, least_runs=1)
        arguments = jax.device_put((model, *inputs))
        program = case.lower(*arguments).compile()
        call = partial(program, *arguments)
        device_seconds = timed(call, seconds).run_seconds
    except (MemoryError, jax.errors.JaxRuntimeError) as error:
        if not _is_out_of_memory(error):
            raise
        return Row(label, count, remark="out of memory"), None
    flops = None
    if case.model != "rational" and case.solver != "ideal":
        flops = float(np.sum(host.value.evaluations, dtype=float)) * model.network.flops
    times = host.first_seconds, host.run_seconds, device_seconds
    return Row(
        label, count, case.compliance(host.value.controls), *times, flops, _bytes(program)
    ), call


def grow(
    rate: float, quick: bool, seconds: float, announce: Callable[[str], None]
) -> Iterator[Row]:
    """`auto` on ever more scenarios, until its `rate` on 9000 stops rising or memory runs out."""
    for count in _LARGE_BATCHES if quick else _SMALL_BATCHES + _LARGE_BATCHES:
        announce(f"a batch of {count:,}")
        row, _ = measure(f"{GROWTH}-{count}", CASES["auto"], count, seconds)
        if row.per_second is None:
            yield row
            return
        if count > SCENARIOS and row.per_second < _LEAST_GAIN * rate:
            yield row._replace(remark="the device is saturated")
            return
        rate = max(rate, row.per_second)
        yield row._replace(remark="not yet saturated") if count == _LARGE_BATCHES[-1] else row


def matmul_peak() -> float:
    """The best rate, in FLOP/s, of a large matmul in full float32."""
    on_cpu, rates = jax.default_backend() == "cpu", []
    for size in (512, 1024) if on_cpu else (2048, 4096):
        matrix = np.random.default_rng(0).random((size, size), np.float32)
        products = [partial(jnp.matmul, *jax.device_put((matrix, matrix)), precision="highest")]
        if on_cpu:
            # NumPy's BLAS often beats XLA's, and the peak is the machine's.
            products.append(partial(np.matmul, matrix, matrix))
        rates += [2 * size**3 / timed(each, 0.05, least_runs=3).run_seconds for each in products]
    return max(rates)


@contextmanager
def _compile_cache_off() -> Iterator[None]:
    """JAX reads the setting only at its first compilation, and after each reset."""
    before = jax.config.values["jax_enable_compilation_cache"]
    try:
        jax.config.update("jax_enable_compilation_cache", False)
        compilation_cache.reset_cache()
        yield
    finally:
        jax.config.update("jax_enable_compilation_cache", before)
        compilation_cache.reset_cache()


def _write_trace(folder: Path, calls: dict[str, Callable[[], Any]]) -> None:
    with jax.profiler.trace(folder):
        for label, call in calls.items():
            with jax.profiler.TraceAnnotation(label):
                jax.block_until_ready(call())


def _is_out_of_memory(error: Exception) -> bool:
    signs = "resource_exhausted", "out of memory"
    return isinstance(error, MemoryError) or any(each in str(error).lower() for each in signs)


def _bytes(program: jax.stages.Compiled) -> int | None:
    sizes: Any = program.memory_analysis()
    return sizes and (
        sizes.argument_size_in_bytes + sizes.temp_size_in_bytes + sizes.output_size_in_bytes
    )


def _peak_memory() -> int | None:
    """The device's; a CPU does not say, and there it is the process's."""
    return (jax.devices()[0].memory_stats() or {}).get("peak_bytes_in_use") or peak_memory_bytes()
