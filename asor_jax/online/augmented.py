"""One row of a model whose state is followed by its sensors' lasting errors.

A filter cannot come back for the constants as `joint.py` does, so here they are states too: the
offsets, the gains, the biases and the drifts, each in units of its prior standard deviation. Sigma
points are drawn for the model's own states alone. The `System` holds just this row.
"""

import jax
import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from asor_jax.backend import matmul
from asor_jax.kalman.lasting import Errors, LastingPrior, skew_barrier, stretch
from asor_jax.kalman.linear import LinearStep
from asor_jax.kalman.sigma_points import rounded_factor
from asor_jax.kalman.system import Comparison, Marginals, System
from asor_jax.linalg.dense import invert_lower, triangularize
from asor_jax.online.window import Sensed


def augment(prior: Marginals, lasting: LastingPrior | None) -> Marginals:
    extra = 0 if lasting is None else sum(map(len, _sizes(lasting)))
    identity = jnp.eye(extra, dtype=prior.mean.dtype)
    return Marginals(jnp.pad(prior.mean, (0, extra)), block_diag(prior.factor, identity))


def own_states(state: Marginals, n: int) -> Marginals:
    """The factor is lower triangular, so its corner is the leading states' own."""
    return Marginals(state.mean[:n], state.factor[:n, :n])


def step_from(system: System, last: Marginals) -> LinearStep:
    """The step into the row: state = intercept + transition · (last state − its mean) + noise."""
    n, row = len(system.prior.mean), jax.tree.map(lambda table: table[0], system.rows)
    own = own_states(last, n)
    moved = system.move(own, row)
    kept = jnp.ones_like(last.mean[n:])
    shock, lasting = 0 * kept, system.lasting
    if lasting is not None and lasting.decay is not None:
        drifts = jnp.arange(len(kept)) >= len(kept) - len(lasting.members)
        kept = jnp.where(drifts, lasting.decay.kept[0], kept)
        shock = jnp.where(drifts, lasting.decay.shock[0], shock)
    transition = matmul(
        moved.slope.T, invert_lower(rounded_factor(*own, system.rule, system.space))
    )
    noise = system.step_noise(own.mean, row)
    if noise.shape[1] != n:  # The window has room for n columns.
        noise = triangularize(noise, n)[0]
    noise = jnp.concatenate([moved.bend.T, noise], axis=1)
    return LinearStep(
        block_diag(transition, jnp.diag(kept)),
        jnp.concatenate([moved.value, kept * last.mean[n:]]),
        block_diag(noise, jnp.diag(shock)),
    )


def compare_row(system: System, own: Marginals, units: Float[Array, " error"]) -> Comparison:
    """The readings, less the given lasting errors, against h of the model's own states."""
    errors = None if system.lasting is None else _errors(system.lasting, units)
    comparison = system.compare_all(jax.tree.map(lambda leaf: leaf[None], own), errors)
    return jax.tree.map(lambda table: table[0], comparison)


def error_slopes(
    system: System, comparison: Comparison, units: Float[Array, " error"]
) -> Float[Array, "error sensor"]:
    """How the readings, in units of their noise, depend on each lasting error."""
    lasting, noise_std = system.lasting, comparison.noise_std
    if lasting is None:
        return jnp.zeros((0, len(noise_std)), noise_std.dtype)
    ideal = comparison.predicted.value / stretch(lasting, _errors(lasting, units))
    slopes = [
        lasting.offset[:, None] * lasting.members.T / noise_std[None],
        lasting.gain[:, None] * lasting.members.T * jnp.where(lasting.scalable, ideal, 0)[None],
    ]
    if lasting.bias is not None:
        slopes.append(jnp.diag(lasting.bias / noise_std))
    if lasting.drift is not None:
        # s scales the drift and the noise alike, and so cancels here.
        slopes.append(jnp.diag(lasting.drift / system.rows.noise_std[0]))
    return jnp.where(system.rows.seen, jnp.concatenate(slopes), 0)


def sense(
    system: System, own: Marginals, units: Float[Array, " error"], comparison: Comparison
) -> Sensed:
    """The row's linear model, from `compare_row` at the same place."""
    h, n, lasting = comparison.predicted, len(own.mean), system.lasting
    to_watched = invert_lower(rounded_factor(*own, system.rule, system.space))[: system.watched]
    slope = [matmul(to_watched.T, h.slope), error_slopes(system, comparison, units)]
    around = jnp.concatenate([own.mean, units])
    precision = force = jnp.zeros_like(around)
    if lasting is not None:
        errors = _errors(lasting, units)
        if (
            barrier := skew_barrier(lasting, errors, jax.tree.map(jnp.zeros_like, errors))
        ) is not None:
            before = len(around) - len(lasting.members)
            precision, force = (
                jnp.pad(x[0], (before, 0)) for x in (barrier.precision, barrier.force)
            )
    bend = jnp.pad(h.bend, ((0, n - system.watched), (0, 0)))
    residual, noise_std = comparison.residual, comparison.noise_std
    return Sensed(around, residual, jnp.concatenate(slope), bend, noise_std, precision, force)


def _sizes(lasting: LastingPrior) -> list[Float[Array, " part"]]:
    parts = lasting.offset, lasting.gain, lasting.bias, lasting.drift
    return [size for size in parts if size is not None]


def _errors(lasting: LastingPrior, units: Float[Array, " error"]) -> Errors:
    parts, nothing = [], jnp.zeros(len(lasting.members), units.dtype)
    for size in (lasting.offset, lasting.gain, lasting.bias, lasting.drift):
        parts.append(nothing if size is None else size * units[: len(size)])
        units = units if size is None else units[len(size) :]
    return Errors(parts[0], parts[1], parts[2], parts[3][None])
