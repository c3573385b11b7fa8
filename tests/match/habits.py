"""Ordinary JAX habits on four virtual devices. test_habits.py runs this, and reads its verdicts."""

import json
import traceback

import jax

jax.config.update("jax_num_cpu_devices", 4)

import jax.numpy as jnp  # noqa: E402
import numpy as np  # noqa: E402
from jax.sharding import AxisType, NamedSharding  # noqa: E402
from jax.sharding import PartitionSpec as P  # noqa: E402

import jaxmatch as jm  # noqa: E402
from tests.helpers import Reactance, Shrinking  # noqa: E402

X = np.linspace(-2, 2, 16, dtype=np.float32)
EXPLICIT, AUTO = (
    jax.make_mesh((4,), ("rows",), axis_types=(kind,))
    for kind in (AxisType.Explicit, AxisType.Auto)
)
SQUARE = jax.make_mesh((2, 2), ("a", "b"), axis_types=(AxisType.Explicit,) * 2)
QUICK = jm.solvers.Grid(points=4001)


def match(x, scale=1.0, solver=QUICK, **options):
    """The setting that cancels a reactance: -x / scale."""
    loads = 1j * x / (2 + 1j * x)
    return jm.match_load(Reactance(scale), 2e9, loads, solver=solver, **options).controls[..., 0]


def check(found, expected=-X):
    np.testing.assert_allclose(found, expected, atol=0.011)
    return found


def split(mesh, x=X, spec=("rows",)):
    return jax.device_put(x, NamedSharding(mesh, P(*spec)))


def by_rows(function, mesh=EXPLICIT, specs=None):
    return jax.shard_map(function, mesh=mesh, in_specs=specs or P("rows"), out_specs=P("rows"))


def sharded_inputs_in_jit():
    for mesh in (EXPLICIT, AUTO):
        check(jax.jit(lambda x: match(x) + x)(split(mesh)), 0 * X)
    with jax.set_mesh(EXPLICIT):
        assert check(jax.jit(match)(split(EXPLICIT))).sharding.spec == P("rows")


def a_mesh_of_two_axes():
    x = split(SQUARE, X.reshape(4, 4), ("a", "b"))
    assert check(jax.jit(match)(x), -X.reshape(4, 4)).sharding.spec == P("a", "b")


def sharded_inputs_outside_jit():
    x = split(EXPLICIT)
    assert check(match(x)).sharding == x.sharding


def slopes_of_sharded_inputs():
    for mesh in (EXPLICIT, AUTO):
        slopes = jax.jit(jax.grad(lambda *x: jnp.sum(match(*x) * X), (0, 1)))(split(mesh), 1.0)
        check(slopes[0])
        check(slopes[1] / np.sum(X**2), 1)


def inside_shard_map():
    for solver in ("auto", jm.solvers.Adam(learning_rate=0.005), Shrinking()):
        check(jax.jit(by_rows(lambda x, solver=solver: match(x, solver=solver)))(split(EXPLICIT)))


def a_model_for_each_device_inside_shard_map():
    scales = np.arange(1, 5, dtype=np.float32)
    ensemble = by_rows(lambda scale: match(X, scale[0])[None], AUTO)
    check(jax.jit(ensemble)(split(AUTO, scales)), -X / scales[:, None])


def slopes_through_shard_map():
    matcher = by_rows(match, AUTO, (P("rows"), P()))
    slopes = jax.jit(jax.grad(lambda *x: jnp.sum(matcher(*x) * X), (0, 1)))(split(AUTO), 1.0)
    check(slopes[0])
    check(slopes[1] / np.sum(X**2), 1)


def devices_under_set_mesh():
    for mesh in (EXPLICIT, AUTO):
        with jax.set_mesh(mesh):
            check(match(X, devices=jax.devices()) + split(mesh), 0 * X)
            check(jax.jit(lambda x: match(x, devices=jax.devices()))(X))
            check(match(X))


def the_result_is_on_the_devices_that_were_named():
    devices = jax.devices()[2:]
    loads = 1j * X / (2 + 1j * X)
    for some in (loads, loads[0]):
        result = jm.match_load(Reactance(), 2e9, some, solver=QUICK, devices=devices)
        assert all(field.devices() == set(devices) for field in result)
    with jax.set_mesh(EXPLICIT):
        result = jm.match_load(Reactance(), 2e9, loads, solver=QUICK, devices=devices)
    assert result.gamma.devices() == set(devices)
    check(match(X, solver=Shrinking(), devices=devices))


def the_result_is_where_the_inputs_are():
    device = jax.devices()[3]
    assert check(match(jax.device_put(X, device))).devices() == {device}
    with jax.default_device(device):
        assert check(match(X)).devices() == {device}


def pmap_scan_and_checkpoint():
    check(jax.pmap(match)(X.reshape(4, 4)).ravel())
    check(jax.grad(lambda x: jnp.sum(jax.lax.map(jax.checkpoint(match), x) * X))(X))


def devices_that_cannot_be_used_are_refused():
    attempts = {
        "leave devices out": by_rows(lambda x: match(x, devices=jax.devices())),
        "runs on a mesh of 4": lambda x: match(x, devices=jax.devices()[:2]),
    }
    for message, attempt in attempts.items():
        try:
            jax.jit(attempt).trace(split(EXPLICIT))
        except ValueError as error:
            assert message in str(error)
        else:
            raise AssertionError(f"expected: {message}")


HABITS = [
    sharded_inputs_in_jit,
    a_mesh_of_two_axes,
    sharded_inputs_outside_jit,
    slopes_of_sharded_inputs,
    inside_shard_map,
    a_model_for_each_device_inside_shard_map,
    slopes_through_shard_map,
    devices_under_set_mesh,
    the_result_is_on_the_devices_that_were_named,
    the_result_is_where_the_inputs_are,
    pmap_scan_and_checkpoint,
    devices_that_cannot_be_used_are_refused,
]

if __name__ == "__main__":
    failures = {}
    for habit in HABITS:
        try:
            habit()
        except Exception:
            failures[habit.__name__] = traceback.format_exc()
    print(json.dumps(failures))
