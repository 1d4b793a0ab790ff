"""The states between a posterior's rows.

No reading falls between two rows, so a state there follows from the motion, pinned at both ends.
That takes the ends' joint Gaussian, of which a `Posterior` holds only the two marginals. But all
else that is known bears on one end alone, so the joint precision's cross term is the step's own,
−Q⁻¹F. With the marginals this fixes the correlation, as in a Gaussian Schrödinger bridge.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from asor_jax.backend import jit, one_at_a_time
from asor_jax.checks import check_range, check_shape, is_traced, real_array
from asor_jax.kalman.sigma_points import Unscented
from asor_jax.kalman.system import Marginals, Rows, System
from asor_jax.linalg.dense import cholesky, invert_lower, orthogonalize, square
from asor_jax.model import Model, check_model
from asor_jax.posterior import Posterior
from asor_jax.smoothing.prepare import as_inputs, build_system, with_learned_shape

Square = Float[Array, "state state"]


def interpolate(
    model: Model,
    posterior: Posterior,
    times: Any,
    at: Any,
    *,
    inputs: PyTree = None,
    with_step: Callable[[PyTree, Float[Array, ""]], PyTree] | None = None,
) -> tuple[Float[Array, "wanted state"], Float[Array, "wanted state state"]]:
    """The mean and covariance of the state at other times than the rows'.

    The result is what empty rows at those times would have got, with the same weights and
    manoeuvres, and for a linear f exactly so. Past the last row it is a prediction. Lasting errors
    tie the rows together in a way that a posterior does not record. With them the mean is still
    exact, but across a long step the covariance can be a little too small.

    Args:
        model: the model that gave the posterior. Its f and Q must be functions of the time step.
        posterior: what `smooth` returned.
        times: (T,), the rows' times, in order. Of rows with one time, the last counts.
        at: (N,), the times that are wanted, in any order. None may be before the first row's;
            under `jit` such a time gives NaN.
        inputs: those that `smooth` was given. Leave them out if they are just the time steps.
        with_step: goes with `inputs`. `(u, dt) -> u` takes a row's inputs to those for a part of
            the step into that row, of length dt. `Inertial` has its own.

    Returns:
        The means, (N, n), and their covariances, (N, n, n).

    Examples:
        ```python
        timed = models.tracking_model(motion, sensor, [10, 10], np.eye(2))
        times = np.arange(40.0)
        found = asor.smooth(timed, readings, inputs=np.diff(times, prepend=0))
        mean, cov = asor.interpolate(timed, found, times, at=np.arange(0, 39, 0.25))
        ```
    """
    check_model(model)
    if not isinstance(posterior, Posterior):
        raise TypeError(f"posterior must be what smooth returns, got {type(posterior).__name__}.")
    if not (callable(model.dynamics_cov) or callable(model.noise_gain)):
        raise ValueError(
            "interpolate must take a part of a step, so dynamics_cov must be a function of the "
            "time step. Build the model with tracking_model and no dt, or pass it such a function."
        )
    if with_step is None:
        with_step = getattr(model.dynamics, "with_step", None)
    if (inputs is None) != (with_step is None):
        raise ValueError(
            "Give inputs and with_step together, or neither if the inputs are the time steps."
        )
    times, at, inputs = real_array("times", times), real_array("at", at), as_inputs(inputs)
    check_shape("times", times.shape, {"(T,)": (times.size,)})
    check_shape("at", at.shape, {"(N,)": (at.size,)})
    shape = len(times), len(model.initial_mean)
    check_shape(
        "posterior.mean (for a batch, use jax.vmap)", posterior.mean.shape, {"(T, n)": shape}
    )
    for leaf in jax.tree.leaves(inputs):
        check_shape("The first axis of inputs", leaf.shape[:1], {"(T,)": times.shape})
    check_range("times", times)
    if not is_traced(times) and (np.asarray(times)[1:] < np.asarray(times)[:-1]).any():
        raise ValueError("times must be in order. Sort the rows by their times.")
    if not is_traced(times):
        check_range("at", at, np.asarray(times)[0], closed=True)
    # From the first row, so that NumPy's clock times keep their digits in float32.
    times, at = [1.0 * (each - times[0]) for each in (times, at)]
    return _interpolate(model, posterior, times, at, inputs, with_step)


@jit
def _interpolate(
    model: Model,
    posterior: Posterior,
    times: Float[Array, " time"],
    at: Float[Array, " wanted"],
    inputs: PyTree,
    with_step: Callable[[PyTree, Float[Array, ""]], PyTree] | None,
) -> tuple[Float[Array, "wanted state"], Float[Array, "wanted state state"]]:
    def state_at(time: Float[Array, ""]) -> tuple[Float[Array, " state"], Square]:
        before = jnp.searchsorted(times, time, "right") - 1
        after = jnp.minimum(before + 1, len(times) - 1)
        # The first entry is the step into the first row, which no sweep uses.
        lengths = jnp.stack([0 * time, time - times[before], jnp.maximum(times[after] - time, 0)])
        steps = lengths.astype(posterior.mean.dtype)
        if with_step is not None:
            row = jax.tree.map(lambda table: table[after], inputs)
            steps = jax.vmap(with_step, (None, 0))(row, steps)
        system = _two_steps(model, steps, posterior.mean.dtype)
        if posterior.dynamics_scale is not None:
            system = system.scale_noise(jnp.log(posterior.dynamics_scale[after]))
        first, last = (
            Marginals(posterior.mean[row], cholesky(posterior.cov[row])) for row in (before, after)
        )
        moments = _bridge(system, first, last, pinned=after > before)
        return jax.tree.map(lambda moment: jnp.where(time >= 0, moment, jnp.nan), moments)

    with jax.default_matmul_precision("highest"):
        return jax.vmap(state_at)(at)


def _two_steps(model: Model, inputs: PyTree, dtype: Any) -> System:
    """The model's motion over three rows without readings."""
    blind = model.replace(
        initial_mean=model.initial_mean.astype(dtype),
        initial_cov=model.initial_cov.astype(dtype),
        measurement=lambda state, _: state[:1],
        measurement_var=1.0,
        **dict.fromkeys(["angular", "errors", "manoeuvres", "time_step", "outlier_odds"]),
    )
    system = build_system(blind, jnp.full((3, 1), jnp.nan, dtype), inputs, Unscented(), False)
    return with_learned_shape(system, model)


def _bridge(
    system: System, first: Marginals, last: Marginals, pinned: Array
) -> tuple[Float[Array, " state"], Square]:
    """The middle row's moments. Unless `pinned`, they are a prediction from the first row.

    Each state is its mean plus loadings on standard normal variables: z₀ and z₁, which are the two
    ends in units of their factors, and the noise of the steps.
    """
    n, space = len(first.mean), system.space

    def step(state: Marginals, row: Rows) -> tuple[Array, Array, Array]:
        f = system.move(state, row)
        return f.value, f.slope.T, jnp.hstack([f.bend.T, system.step_noise(state.mean, row)])

    into, out_of = (jax.tree.map(lambda table: table[k], system.rows) for k in (0, 1))  # noqa: B023
    middle, middle_by_first, middle_noise = step(first, into)
    factor, _, basis = orthogonalize(jnp.hstack([middle_by_first, middle_noise]), n)
    end, slope, noise = step(Marginals(middle, factor), out_of)
    gap = space.minus(last.mean, end)
    last = last._replace(factor=space.carry_back(gap, last.factor))
    end_by_first = slope @ basis[:, :n]
    # Where Q is singular the ends' correlation is 1. This trace of noise keeps it just below.
    trace = jnp.finfo(end.dtype).eps ** 0.25 * last.factor
    end_noise = jnp.hstack([slope @ basis[:, n:], noise, trace])

    # Given the first end, regress the middle on the last.
    middle_noise = jnp.pad(middle_noise, ((0, 0), (0, end_noise.shape[1] - middle_noise.shape[1])))
    lower, rest, _ = orthogonalize(jnp.vstack([end_noise, middle_noise]), n)
    whiten, gain = invert_lower(lower[:n]), pinned * lower[n:]
    change = gain @ (whiten @ gap)
    own = jnp.where(pinned, rest[n:], middle_noise)

    from_first, from_last = whiten @ end_by_first, whiten @ last.factor
    correlation = _correlation(from_last.T @ from_first)
    by_first = middle_by_first + gain @ (from_last @ correlation - from_first)
    by_last, unexplained = gain @ from_last, jnp.eye(n, dtype=end.dtype) - square(correlation)
    own, by_first, by_last = (space.carry(change, each) for each in (own, by_first, by_last))
    cov = square(own) + square(by_first) + by_last @ unexplained @ by_last.T
    return space.wrap(space.plus(middle, change)), cov


@jax.custom_jvp
def _correlation(coupling: Square) -> Square:
    """Cov(z₁, z₀) of standard normal z₀ and z₁ whose density has the factor exp(z₁ᵀ·coupling·z₀).

    Along each pair of singular vectors, a correlation ρ has the coupling ρ / (1 − ρ²).
    """
    left, rho, right = _canonical(coupling)
    return left * rho @ right


@_correlation.defjvp
def _correlation_jvp(primals: tuple[Square], tangents: tuple[Square]) -> tuple[Square, Square]:
    """By divided differences. Axes that are alike would make the SVD's own derivative infinite."""
    left, rho, right = _canonical(*primals)
    change, pairs = left.T @ tangents[0] @ right.T, jnp.outer(rho, rho)
    change = (change + change.T) / (1 + pairs) + (change - change.T) / (1 - pairs)
    return left * rho @ right, left @ (jnp.outer(1 - rho**2, 1 - rho**2) * change / 2) @ right


def _canonical(coupling: Square) -> tuple[Square, Float[Array, " state"], Square]:
    left, values, right = one_at_a_time(jnp.linalg.svd)(coupling)
    return left, values / (0.5 + jnp.hypot(0.5, values)), right
