"""The smoother on a caller's mesh. It needs several devices, and so a process of its own."""

import jax

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 3)

import jax.numpy as jnp  # noqa: E402
import numpy as np  # noqa: E402
from numpy.testing import assert_allclose  # noqa: E402

import asor_jax as asor  # noqa: E402
from tests.problems import walk  # noqa: E402

H = np.array([[1.0, 0], [0, 1], [1, 1]])
Y = np.random.default_rng(0).normal(0, 0.5, (2, 4, 3))
Y[1, 2, 0] = 4  # so that the two devices need different numbers of sweeps
MESH = jax.make_mesh((2,), ("runs",), devices=jax.devices()[1:])
SPLIT = jax.device_put(Y, jax.NamedSharding(MESH, jax.P("runs")))


def losses(scale, batch):
    """The parameter is in a field of the model, and in a closure."""
    model = walk(measurement=lambda x: (1 + scale) * (H @ x), measurement_var=scale)
    return jax.vmap(lambda y: asor.smooth(model, y, asor.StudentT(), tol=1e-10).mean.sum())(batch)


def check_gradient(function):
    both = jax.jit(jax.value_and_grad(lambda scale, batch: function(scale, batch).sum()))
    (value, slope), (above, _), (below, _) = (both(0.25 + e, SPLIT) for e in (0, 1e-5, -1e-5))
    assert_allclose(slope, (above - below) / 2e-5, rtol=1e-5)
    return value


mapped = jax.shard_map(
    losses, mesh=MESH, in_specs=(jax.P(), jax.P("runs")), out_specs=jax.P("runs")
)
with jax.set_mesh(MESH):
    assert_allclose(check_gradient(mapped), check_gradient(losses))


def means(batch):
    return asor.smooth_batch(walk(), batch, asor.Gaussian()).mean


expected = np.stack([asor.smooth(walk(), y, asor.Gaussian()).mean for y in Y])
with jax.set_mesh(MESH):
    assert_allclose(means(SPLIT), expected)
    assert_allclose(jax.jit(means)(SPLIT), expected)


def everything(y):
    model = walk(errors=asor.SensorErrors(bias=0.1, drift=0.1, drift_time=2.0))
    return jnp.stack([asor.log_evidence(model, y[0]), means(y).sum()])


jax.eval_shape(
    jax.shard_map(everything, mesh=MESH, in_specs=jax.P("runs"), out_specs=jax.P("runs")), SPLIT
)
print("done")
