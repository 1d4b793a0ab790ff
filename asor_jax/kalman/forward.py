"""The paper's forward pass: a serial sigma-point Kalman filter (S-SPKF).

With `linearize="filter"` every sweep runs it. By default only the first does, and the later ones
run the linear filter of `linear.py`.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from asor_jax.backend import by_states, fused, matmul, scan
from asor_jax.kalman.few_states import Moved, filter_in_lanes, narrow_noise
from asor_jax.kalman.steps import Link, accumulate, predict_factor
from asor_jax.kalman.system import Comparison, Marginals, Rows, System
from asor_jax.linalg.dense import condition, diagonal

# (a row's innovations, the row, its slice of `given`) -> each reading's precision and force
Weigh = Callable[
    [Comparison, Rows, PyTree], tuple[Float[Array, " sensor"], Float[Array, " sensor"]]
]


class Filtered(NamedTuple):
    predicted: Marginals
    links: Link
    innovation: Float[Array, "time sensor"]  # in standard deviations of the noise
    noted: PyTree  # what `note` made of each row's innovations
    # The row's log-likelihood, less what it would be if the prediction were exact. No Kalman gain.
    log_gain: Float[Array, " time"]


def forward(
    system: System,
    weigh: Weigh,
    given: PyTree = None,
    narrow: bool = False,
    note: Callable[[Comparison, Rows], PyTree] = lambda *_: None,
) -> Filtered:
    """Filter the recording, drawing new sigma points for every update and every prediction."""
    n, space, prior = len(system.prior.mean), system.space, system.filter_prior

    def update_and_move(predicted: Marginals, scanned: tuple[Rows, PyTree]) -> tuple[Moved, tuple]:
        row, given_here = scanned
        innovations = system.compare(predicted, row)
        site = weigh(innovations, row, given_here)
        z, log_gain = update_by(innovations, row.seen, *site, n, narrow)
        # As `to_state`, but the link needs the factor's columns to stay those of z.
        change = matmul(predicted.factor, z.mean)
        mean = space.plus(predicted.mean, change)
        f = system.move(
            Marginals(mean, space.carry(change, matmul(predicted.factor, z.factor))), row
        )
        noise = jnp.concatenate([f.bend.T, system.step_noise(mean, row)], axis=1)
        moved = Moved(z, space.wrap_angles(f.value), f.slope.T, noise)
        return moved, (innovations.residual, note(innovations, row), log_gain)

    def step(predicted: Marginals, scanned: tuple[Rows, PyTree]) -> tuple[Marginals, Filtered]:
        (z, mean, moved, noise), more = update_and_move(predicted, scanned)
        factor, link = predict_factor(z, moved, noise)
        return Marginals(mean, factor), Filtered(predicted, link, *more)

    def narrowed(predicted: Marginals, scanned: tuple[Rows, PyTree]) -> tuple[Moved, tuple]:
        moved, more = update_and_move(predicted, scanned)
        return moved._replace(noise=narrow_noise(moved.noise)), more

    def in_lanes() -> Filtered:
        predicted, links, more = filter_in_lanes(narrowed, prior, (system.rows, given))
        return Filtered(predicted, links, *more)

    return by_states(lambda: fused(lambda: scan(step, prior, (system.rows, given))[1]), in_lanes, n)


def update_by(
    innovations: Comparison,
    seen: Bool[Array, " sensor"],
    precision: Float[Array, " sensor"],
    force: Float[Array, " sensor"],
    n: int,
    narrow: bool,
) -> tuple[Marginals, Float[Array, ""]]:
    """The state after a row's readings, in units of its prediction (steps.py); and `log_gain`."""
    h, k = innovations.predicted, len(innovations.predicted.slope)
    # The bends are unknowns shared by all sensors, which keeps h's full covariance.
    information, pull = accumulate(jnp.concatenate([h.slope, h.bend]), precision, force)
    if narrow:
        information += jnp.diag(jnp.pad(_narrowing(innovations, seen), (0, k)))
    mean, factor = condition(information, pull)
    unwatched = jnp.diag((jnp.arange(n) >= k).astype(mean.dtype))
    z = Marginals(jnp.pad(mean[:k], (0, n - k)), jnp.pad(factor[:k, :k], (0, n - k)) + unwatched)
    return z, (pull * mean).sum() / 2 + jnp.log(diagonal(factor)).sum()


def _narrowing(innovations: Comparison, seen: Bool[Array, " sensor"]) -> Float[Array, " axis"]:
    """Made-up information that shrinks the Gaussian along the axes over which h is far from linear.

    Sigma points far beyond the anchors see no slope, so the filter would never learn again. Each
    row here takes off a part of the variance, until the readings get a grip. The result is too
    sure of itself, and serves only as a place to linearise.
    """
    bent = matmul(innovations.predicted.bend**2, 1 / (innovations.spread + 10))
    bent /= jnp.maximum(seen.sum(), 1)
    return 2.5 * jnp.maximum(bent - 0.1, 0)
