"""A sweep over the path together with its sensors' lasting errors (docs/derivation.md).

`augmented.py` has the linear model, r = H s + G c + noise, for the state s and the constants c.
One Kalman smoother gives s for every c, and one small solve then settles c.

A reading acts through its *site*, exp(force · δ − ½ precision · δ²) for a change δ of its
prediction. `log_gain` is ln of the sites' average over the prior: their part of the log-evidence.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from asor_jax.backend import fused_vmap
from asor_jax.backend.meshes import cond
from asor_jax.kalman import linear
from asor_jax.kalman.backward import smooth_whitened
from asor_jax.kalman.draws import Scatter
from asor_jax.kalman.lasting import Barrier, Errors, LastingPrior, PerReading
from asor_jax.kalman.noise_fit import NoiseFit
from asor_jax.kalman.steps import Link
from asor_jax.kalman.system import Comparison, Fitted, Marginals, System, linear_share
from asor_jax.linalg.dense import cholesky, condition, diagonal, over, square
from asor_jax.sensor_errors.augmented import Augmented, LastEstimate, augment
from asor_jax.sensor_errors.log_determinant import log_det_gradient
from asor_jax.sensor_errors.many_sensors import refine_each_sensor
from asor_jax.sensor_errors.process_fit import fit_process
from asor_jax.sensor_errors.result import Joint, LogDetGradient, ProcessFit
from asor_jax.sensor_errors.slots import SLOTS, drift_slots, fill_silences
from asor_jax.sensor_errors.tempering import Constants, temper


class _GivenConstants(NamedTuple):
    """The smoothed s for a known c: its mean is means · [1, c], and its factor is `factor`."""

    means: Float[Array, "time augmented column"]
    factor: Float[Array, "time augmented augmented"]
    # The same in units of each row's prediction, and the filter that led to it.
    z_means: Float[Array, "time augmented column"]
    z_covs: Float[Array, "time augmented augmented"]
    predicted: Marginals
    links: Link


class _Sensitivity(NamedTuple):
    """Factors of the covariance by which a force on a prediction moves the estimates.

    That is the posterior covariance, unless tempering makes the constants answer less.
    """

    state: Float[Array, "time augmented source"]
    prediction: Float[Array, "time sensor source"]  # of H s + G c


def joint_sweep(
    system: System,
    last: LastEstimate,
    comparison: Comparison,
    site: tuple[PerReading, PerReading],
    parallel: bool,
) -> Joint:
    """As `sweep` under the posterior linearisation. `site` is each reading's precision and push."""
    sweep = partial(_sweep, system, last, comparison, site, parallel)
    if (slots := drift_slots(system)) is None:
        return sweep(None)

    def in_slots() -> Joint:
        joint, lasting = sweep(slots.holds), system.lasting
        assert lasting is not None
        errors, variances = fill_silences(lasting, slots, joint.errors, joint.variances)
        scatter = joint.scatter.padded(len(lasting.members) - SLOTS)
        return joint._replace(errors=errors, variances=variances, scatter=scatter)

    return cond(~slots.suffice, lambda: sweep(None), in_slots)


def _sweep(
    system: System,
    last: LastEstimate,
    comparison: Comparison,
    site: tuple[PerReading, PerReading],
    parallel: bool,
    holds: Float[Array, "time sensor slot"] | None,
) -> Joint:
    lasting, n = system.lasting, len(system.prior.mean)
    assert lasting is not None
    # What the regression of h leaves unexplained counts as more noise.
    share = linear_share(site[0], comparison.unexplained)
    precision, force = share * site[0], share * (site[0] * comparison.residual + site[1])

    model = augment(system, last, comparison, precision, force, holds)
    given = _smooth_columns(model, parallel)
    constants, log_gain = _solve_constants(lasting, model, given, precision, force)
    sensitivity = _sensitivity(model, given, constants)
    process, leverage = _fit_motion(system, model, given, constants, sensitivity, precision)
    log_det = log_det_gradient(system, last.path, last.errors, comparison, leverage)
    c = _pull_sensor_gains(lasting, constants, log_det)

    state = given.means @ _with_one(c)
    shared = given.means[..., 1:] @ constants.factor  # what c's uncertainty adds to the state's
    factor = jnp.concatenate([given.factor, shared], axis=2)
    moved = jnp.einsum("tsa,ta->ts", model.by_state, state) + model.by_constants.times(c)
    errors, variances = _errors(
        lasting, last.errors, model, (c, constants.factor), (state[:, n:], factor[:, n:])
    )
    force_left = force - precision * moved
    # For a drift u with the prior covariance K over time, K⁻¹ E[u] is the force left at the
    # optimum. So summed over the rows, force · u is uᵀK⁻¹u, and precision · Cov(prediction, u) is
    # its degrees of freedom.
    of_drift = model.by_state[..., n:] @ sensitivity.state[:, n:]
    drift = NoiseFit(
        force_left * errors.drift / system.rows.noise_std,
        precision * (sensitivity.prediction * of_drift).sum(2),
    )
    joint = Joint(
        path=Marginals(
            system.space.plus(last.path.mean, state[:, :n]),
            fused_vmap(_lower_factor)(factor[:, :n]),
        ),
        own_factor=given.factor[:, :n, :n],
        errors=errors,
        variances=variances,
        fitted=Fitted(comparison.residual - moved, (sensitivity.prediction**2).sum(2)),
        process=process,
        drift=drift,
        log_gain=log_gain,
        log_overlap=constants.log_overlap,
        scatter=Scatter(given.predicted.factor[:, :n], *given.links[1:], shared[:, :n]),
        log_det=log_det,
        shared_step=given.means[:, :n, 1:] @ c,
    )
    joint, barrier = _count_barrier(lasting, last, joint)
    if _has_every_pattern(model) or (lasting.bias is None and lasting.drift is None):
        return joint
    return refine_each_sensor(
        system, joint, barrier, comparison, model.patterns, precision, force_left
    )


def _smooth_columns(model: Augmented, parallel: bool) -> _GivenConstants:
    predicted, links = linear.filter_rows(model.prior, model.rows, parallel)
    z_means, z_covs = smooth_whitened(links, parallel)
    means = predicted.mean + predicted.factor @ z_means
    factor = predicted.factor @ fused_vmap(lambda cov: cholesky(cov, definite=True))(z_covs)
    return _GivenConstants(means, factor, z_means, z_covs, predicted, links)


def _solve_constants(
    lasting: LastingPrior,
    model: Augmented,
    given: _GivenConstants,
    precision: PerReading,
    force: PerReading,
) -> tuple[Constants, Float[Array, ""]]:
    """The posterior of c with the state integrated out, and the sweep's `log_gain`.

    With Λ the readings' precision, and s₀ + S c the smoothed state, c's likelihood has

        information = Σ GᵀΛ (G + H S),    pull = Σ Gᵀ (force − Λ H s₀),

    and its prior is N(−previous, I).
    """
    G, previous = model.by_constants, model.previous
    absorbed = jnp.einsum("tap,tac->pc", model.rows.pull[..., 1:], given.means)  # −GᵀΛH [s₀, S]
    information = G.information(precision) - absorbed[:, 1:]
    pull = G.summed(force) + absorbed[:, 0] - previous
    mean, factor = condition((information + information.T) / 2, pull)
    log_gain = (pull @ mean - previous @ previous) / 2 + jnp.log(diagonal(factor)).sum()
    log_gain += linear.log_gains(given.predicted, model.rows).sum()
    # Many sensors check each other's biases, so those are not tempered.
    tempered = len(previous) if _has_every_pattern(model) else 2 * len(lasting.offset)
    return temper(lasting, mean, factor, previous, tempered), log_gain


def _sensitivity(model: Augmented, given: _GivenConstants, constants: Constants) -> _Sensitivity:
    of_constants = constants.response * constants.factor
    state = jnp.concatenate([given.factor, given.means[..., 1:] @ of_constants], axis=2)
    direct = jnp.pad(model.by_constants.times(of_constants), ((0, 0), (0, 0), (len(state[0]), 0)))
    return _Sensitivity(state, model.by_state @ state + direct)


def _fit_motion(
    system: System,
    model: Augmented,
    given: _GivenConstants,
    constants: Constants,
    sensitivity: _Sensitivity,
    precision: PerReading,
) -> tuple[ProcessFit, Float[Array, "time axis sensor"]]:
    """How well Q fits, and the `leverage` that `log_det_gradient` takes."""
    n, k = len(system.prior.mean), system.rows.next_noise_factor.shape[-1]
    # A step's noise is f's bends, then Q's factor, and then the drifts' shocks.
    as_given = system.noise_gain is None and not system.space.rotations
    process, saving = fit_process(
        system.prior.factor if as_given else model.prior.factor[:n, :n],
        system.rows.next_noise_factor if as_given else model.rows.noise[:, :n, n : n + k],
        given.predicted.factor,
        given.z_means @ _with_one(constants.mean),
        given.z_covs,
        given.z_means[..., 1:] @ (constants.response * constants.factor),
        model.rows.intercept[:, :n, 0],
    )
    cross = model.to_watched @ sensitivity.state[:, :n] @ sensitivity.prediction.mT
    # Shrinking the path by the factor 1 − ε raises ln p(path) by ε · saving, and lowers ½ ln det P
    # by ε · dof. At the right Q the two cancel. Scaling the second to match keeps a Q of the wrong
    # size from passing for a gain. The 1 keeps the ratio finite for a path with no freedom.
    match = (jnp.maximum(saving, 0) + 1) / (process.steps.dof.sum() + 1)
    return process, match * cross * precision[:, None]


def _pull_sensor_gains(
    lasting: LastingPrior, constants: Constants, log_det: LogDetGradient
) -> Float[Array, " constant"]:
    """c after the log-determinant's force on the sensors' gains has moved it (`_Sensitivity`).

    That force needs Q's fit, which therefore takes c as it was before.
    """
    gains, factor = slice(len(lasting.gain), 2 * len(lasting.gain)), constants.factor
    force = factor[gains].T @ (lasting.gain * log_det.gain)
    return constants.mean + (constants.response**2 * factor) @ force


def _errors(
    lasting: LastingPrior,
    last: Errors,
    model: Augmented,
    constants: tuple[Float[Array, " constant"], Float[Array, "constant constant"]],
    drifts: tuple[Float[Array, "time pattern"], Float[Array, "time pattern source"]],
) -> tuple[Errors, Errors]:
    """Means and variances in the readings' units, from the means and factors of c and of u."""
    groups = len(lasting.offset)

    def constant(part: slice, size: Array, mix: Array | None = None) -> tuple[Array, Array]:
        change, factor = (each[part] if mix is None else mix @ each[part] for each in constants)
        return size * change, size**2 * (factor**2).sum(1)

    offset = constant(slice(groups), lasting.offset)
    gain = constant(slice(groups, 2 * groups), lasting.gain)
    bias, drift = (0 * last.bias,) * 2, (0 * last.drift,) * 2
    if lasting.bias is not None:
        bias = constant(slice(2 * groups, None), lasting.bias, model.patterns)
    if lasting.drift is not None and (patterns := model.drift_patterns).size:
        variance = ((patterns @ drifts[1]) ** 2).sum(2)
        mean = jnp.einsum("...p,...sp->...s", drifts[0], patterns)
        drift = lasting.drift * mean, lasting.drift**2 * variance
    change, variances = (Errors(*parts) for parts in zip(offset, gain, bias, drift, strict=True))
    return jax.tree.map(jnp.add, last, change), variances


def _count_barrier(
    lasting: LastingPrior, last: LastEstimate, joint: Joint
) -> tuple[Joint, Barrier | None]:
    """Count the barrier as one more reading of each drift, and give its force at the new drift.

    Its force includes the log-determinant's on the drift: see `drift_sites`.
    """
    if (barrier := last.barrier) is None or lasting.drift is None:
        return joint, barrier
    drift, size = joint.errors.drift, lasting.drift
    force = barrier.force - barrier.precision * over(drift - last.errors.drift, size)
    fit = NoiseFit(
        joint.drift.sum_squares + force * over(drift, size),
        joint.drift.dof + barrier.precision * over(joint.variances.drift, size**2),
    )
    log_gain = joint.log_gain + barrier.log_value.sum()
    return joint._replace(drift=fit, log_gain=log_gain), barrier._replace(force=force)


def _has_every_pattern(model: Augmented) -> bool:
    return model.patterns.shape[1] == len(model.patterns)


def _with_one(constants: Float[Array, " constant"]) -> Float[Array, " column"]:
    return jnp.pad(constants, (1, 0), constant_values=1)


def _lower_factor(wide: Float[Array, "state source"]) -> Float[Array, "state state"]:
    return cholesky(square(wide), definite=True)
