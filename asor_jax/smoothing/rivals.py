"""Smooth under each explanation that a calibrated model carries, and average the results."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from asor_jax.backend import scan
from asor_jax.backend.meshes import cond
from asor_jax.calibrated import KEPT, Calibration
from asor_jax.kalman.chains import decay
from asor_jax.kalman.system import System
from asor_jax.linalg.dense import over, safe_sqrt
from asor_jax.linalg.states import Space
from asor_jax.posterior import EstimatedErrors, Posterior
from asor_jax.smoothing.trees import with_blank, without_gradient

Result = TypeVar("Result")


def each_explanation(
    explain: Callable[[System, Float[Array, ""]], Result], system: System, calibration: Calibration
) -> tuple[Result, Float[Array, " kept"]]:
    """The results, stacked, and their probabilities. One with no probability is not worked out.

    `explain` is also told how many times less the result counts than the likeliest one.
    """
    dtype, indices = system.prior.mean.dtype, np.arange(KEPT, dtype=np.int32)
    found = jax.tree.map(lambda x: x.astype(dtype), without_gradient(calibration))
    weights = _probabilities(found)
    slack = over(weights.max(), weights)
    run, blank = with_blank(lambda i: explain(_explained(system, found, i), slack[i]), indices[0])

    def if_wanted(_: None, given: tuple[Array, Array]) -> tuple[None, Result]:
        index, weight = given
        return None, cond(weight > 0, lambda: run(index), lambda: blank)

    return scan(if_wanted, None, (indices, weights))[1], weights


def _probabilities(found: Calibration) -> Float[Array, " kept"]:
    return jnp.append(1 - found.rival_weights.sum(), found.rival_weights)


def _explained(system: System, found: Calibration, index: Int[Array, ""]) -> System:
    """With one explanation's sizes; 0 is the model's own. A part that it lacks stays out."""
    assert system.lasting is not None
    lasting = system.lasting._replace(trust=1 - found.discount, start=found.starts[index])
    variant = jax.tree.map(lambda table: table[index - 1], found.rivals)
    rows, wanted = system.rows, index > 0
    sizes: dict[str, Any] = {
        name: jnp.where(wanted, getattr(variant, name), size)
        for name in ("offset", "gain", "bias", "drift", "drift_skew", "growth")
        if (size := getattr(lasting, name)) is not None
    }
    lasting = lasting._replace(**sizes)
    if lasting.decay is not None:
        other = decay(system.next_steps, jnp.where(variant.drift_time > 0, variant.drift_time, 1))
        chosen = jax.tree.map(lambda a, b: jnp.where(wanted, a, b), other, lasting.decay)
        lasting = lasting._replace(decay=chosen)
    rows = rows._replace(noise_std=jnp.exp(wanted * variant.measurement_scale / 2) * rows.noise_std)
    return replace(system, rows=rows, lasting=lasting).scale_noise(wanted * variant.dynamics_scale)


def mix(each: Posterior, weights: Float[Array, " kept"], space: Space) -> Posterior:
    """The moments of the mixture: m = Σ wₖ mₖ and P = Σ wₖ (Pₖ + (mₖ − m)(mₖ − m)ᵀ).

    `iterations`, `converged` and `dynamics_scale` are the likeliest explanation's.
    """
    first = jax.tree.map(lambda table: table[weights.argmax()], each)
    # That one stands in for a rival that was skipped, or that went non-finite on this recording.
    usable = (weights > 0) & jnp.isfinite(each.cov).all((1, 2, 3))
    usable &= jnp.isfinite(each.mean).all((1, 2))
    rows = jnp.where(usable, jnp.arange(KEPT), weights.argmax())
    each = jax.tree.map(lambda table: table[rows], each)

    def average(table: Array) -> Array:
        return table[0] + jnp.tensordot(weights, table - table[0], 1)

    gaps = space.minus(each.mean, first.mean)
    shift = average(gaps)
    gaps -= shift
    errors = None
    if each.errors is not None:
        parts = jax.tree.leaves(each.errors)
        means = [average(part) for part in parts[:4]]
        variances = (
            average(std**2 + (part - mean) ** 2)
            for part, mean, std in zip(parts[:4], means, parts[4:], strict=True)
        )
        errors = EstimatedErrors(*means, *map(safe_sqrt, variances))
    return replace(
        first,
        mean=space.wrap(space.plus(first.mean, shift)),
        cov=average(each.cov + gaps[..., None] * gaps[..., None, :]),
        weights=average(each.weights),
        outlier_prob=average(each.outlier_prob),
        learned=jax.tree.map(average, each.learned),
        errors=errors,
    )
