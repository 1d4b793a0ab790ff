"""Train a small network end to end through the smoother.

The range sensors read too long, by an amount that depends on the range. The network sits inside the
measurement function and learns that bias from a few runs with known paths, a fifth of whose
readings are outliers. Run it with `python examples/learn_sensor_bias.py`.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, PRNGKeyArray

import asor_jax as asor
from asor_jax.models import RandomWalk, Range, Simulation, simulate

RANGES = Range([[-8, -8], [8, -8], [8, 8], [-8, 8], [0, 12]], variance=0.04)
WALK = RandomWalk(noise=0.2)

Bias = Callable[[Float[Array, ""]], Float[Array, ""]]


def true_bias(distance: Float[Array, ""]) -> Float[Array, ""]:
    return 0.5 + 0.5 * jnp.tanh((distance - 11) / 3)


def model_with(bias: Bias) -> asor.Model:
    def measurement(position: Float[Array, " 2"]) -> Float[Array, " sensor"]:
        distances = RANGES(position)
        return distances + jax.vmap(bias)(distances)

    return asor.Model(jnp.zeros(2), 9 * jnp.eye(2), lambda x: x, WALK.cov(1.0), measurement, 0.04)


def record(key: PRNGKeyArray, runs: int) -> Simulation:
    world = model_with(true_bias)
    return jax.vmap(lambda k: simulate(k, world, 40, outlier_rate=0.2))(jax.random.split(key, runs))


@eqx.filter_jit
def mean_square_error(network: eqx.nn.MLP, runs: Simulation) -> Float[Array, ""]:
    model = model_with(lambda distance: network(distance / 5 - 2))
    posterior = asor.smooth_batch(model, runs.measurements)
    return (asor.rmse(posterior, runs.states) ** 2).mean()


def main(steps: int = 150) -> tuple[float, float]:
    """The RMSE on fresh runs, without the correction and with it."""
    keys = jax.random.split(jax.random.key(0), 3)
    training, fresh = record(keys[0], 8), record(keys[1], 8)
    network = eqx.nn.MLP("scalar", "scalar", 16, 1, jnp.tanh, key=keys[2])
    # With its last layer at zero, the network starts as no correction at all.
    network = eqx.tree_at(
        lambda net: (net.layers[-1].weight, net.layers[-1].bias), network, replace_fn=jnp.zeros_like
    )
    optimizer = optax.adam(0.02)

    @eqx.filter_jit
    def train(network: eqx.nn.MLP, state: optax.OptState) -> tuple[eqx.nn.MLP, optax.OptState]:
        updates, state = optimizer.update(
            eqx.filter_grad(mean_square_error)(network, training), state
        )
        return eqx.apply_updates(network, updates), state

    before = float(mean_square_error(network, fresh)) ** 0.5
    state = optimizer.init(eqx.filter(network, eqx.is_array))
    for _ in range(steps):
        network, state = train(network, state)
    after = float(mean_square_error(network, fresh)) ** 0.5
    print(f"RMSE on fresh runs: {before:.3f} m uncorrected, {after:.3f} m with the learned bias")
    return before, after


if __name__ == "__main__":
    main()
