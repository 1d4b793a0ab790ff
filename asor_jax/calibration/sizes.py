"""The numbers that `calibrate` learns, and the model that they stand for."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float

from asor_jax.calibration.damping_time import damped_motion, with_damping_time
from asor_jax.calibration.kinds import sort_into_kinds
from asor_jax.calibration.roughness import quantile
from asor_jax.calibration.shape import count_axes, count_entries
from asor_jax.checks import check_choice
from asor_jax.layout import appended
from asor_jax.model import Model
from asor_jax.models.scaling import scale_blocks, scale_cov
from asor_jax.noise import Manoeuvres, SensorErrors
from asor_jax.smoothing.priors import ready_groups, sensor_groups, typical_readings

NOISE = ("dynamics_scale", "damping_time", "measurement_scale", "measurement_var", "initial_cov")
ERRORS = ("offset", "gain", "bias", "drift", "drift_time", "drift_skew", "growth", "repeats")
# Among the names to learn, these leave it to the recording what a user's own h and f get: a gain
# and growth if h gives distances (`kinds.py`), and manoeuvres unless f is driven (`driven.py`).
OWN_H, OWN_F = "own h", "own f"
_SETS = {"noise": NOISE, "errors": ERRORS}
_ONE_SIGMA = 0.16, 0.84  # as quantiles of a normal distribution


class Sizes(NamedTuple):
    """Logarithms of factors on the variances of a `Baseline`, unless a comment says not."""

    dynamics_scale: Float[Array, ""]
    measurement_scale: Float[Array, " kind"]
    measurement_var: Float[Array, " sensor"]  # on top of the kind's, for noise and drift alike
    initial_cov: Float[Array, ""]
    offset: Float[Array, " group"]
    gain: Float[Array, " group"]
    bias: Float[Array, " kind"]
    drift: Float[Array, " kind"]
    drift_time: Float[Array, ""]  # the logarithm of the time itself
    drift_skew: Float[Array, ""]  # the shape itself
    growth: Float[Array, " group"]  # the exponent itself
    manoeuvres: Float[Array, ""]  # the logarithm of the spread itself
    manoeuvre_time: Float[Array, ""]  # the logarithm of the time itself
    damping_time: Float[Array, ""]  # likewise
    dynamics_shape: Float[Array, " entry"]  # as `shape_factor` takes it
    dynamics_blocks: Float[Array, " block"]  # on top of `dynamics_scale`


class Parts(NamedTuple):
    """1 for each part of the model that an explanation has, and 0 for each that it leaves out."""

    offset: Float[Array, ""]
    gain: Float[Array, ""]
    bias: Float[Array, ""]
    drift: Float[Array, ""]
    manoeuvres: Float[Array, ""]


def every_part(dtype: DTypeLike) -> Parts:
    return Parts(*len(Parts._fields) * [jnp.ones((), dtype)])


def chosen_names(learn: Iterable[str] | str | None, model: Model) -> frozenset[str]:
    given, ready = model.errors or SensorErrors(), ready_groups(model) is not None
    names = {*NOISE, *ERRORS, "manoeuvres"}
    if learn is None:
        # A calibrated model spells its one group out, but that is still not the user's word.
        grouped = given.groups is not None and not (appended(given) and given.offset is None)
        # Nothing says that the outputs of any other h have one unit, let alone one offset.
        if not ready and not grouped:
            if given.offset is None:
                names.remove("offset")
            if given.gain is None:
                names.add(OWN_H)
        if not hasattr(model.dynamics, "motion"):
            names.add(OWN_F)
    else:
        names.clear()
        for name in [learn] if isinstance(learn, str) else learn:
            check_choice("Each of learn", name, [*_SETS, *NOISE, *ERRORS, "manoeuvres"])
            names.update(_SETS.get(name, [name]))
    if damped_motion(model) is None:
        names.discard("damping_time")
    if not names:
        raise ValueError(
            "learn must name something that the model has, such as 'noise'; None learns all."
        )
    if "measurement_var" in names:
        names.add("measurement_scale")
    if "drift" in names and given.drift_time is None:
        names.add("drift_time")
    return frozenset(names)


class Baseline(eqx.Module):
    """The user's model, or the first of a batch, with a unit for every size to be learned."""

    model: Model
    errors: SensorErrors
    members: Float[Array, "sensor group"]
    kinds: Float[Array, "sensor kind"]  # the groups, unless h is the user's and has only one
    scalable: Bool[Array, " sensor"]  # not an angle
    spread: Float[Array, ""]  # how far the first kind's readings vary, in units of its `noise`
    noise: Float[Array, " sensor"]  # the usual standard deviation of each one's R
    may_grow: Bool[Array, " group"]
    learned: frozenset[str] = eqx.field(static=True)
    lacking: frozenset[str] = eqx.field(static=True)  # offset or gain, if no group can have one
    axes: int = eqx.field(static=True)  # across which Q's shape is learned; 0 if it is not
    blocks: tuple[int, ...] = eqx.field(static=True)  # of Q's noises; none if they share a factor

    def __init__(
        self,
        model: Model,
        readings: Float[Array, "run time sensor"],
        variances: Float[Array, "run time sensor"],
        learned: frozenset[str],
        axes: int | None = None,
        blocks: tuple[int, ...] = (),
    ) -> None:
        self.model, self.learned, self.blocks = model, learned, blocks
        given, seen = model.errors or SensorErrors(), jnp.isfinite(readings)
        groups = np.array(sensor_groups(model, readings.shape[2]))
        self.members = jnp.asarray(groups[:, None] == np.arange(groups.max() + 1), readings.dtype)
        self.noise = noise = jnp.exp(_mean_over_rows(jnp.log(variances) / 2, seen))
        # A calibrated model spells the ready sensors' groups out, and they are still theirs.
        usual_groups = sensor_groups(model.replace(errors=None), len(groups))
        ready = ready_groups(model) if usual_groups == tuple(groups) else None
        angular = jnp.zeros(len(groups), bool) if model.angular is None else model.angular
        self.scalable, described = ~angular, ready is not None or groups.any()
        self.kinds = self.members if described else sort_into_kinds(noise, angular)
        self.spread = jnp.ones_like(noise[0])
        if OWN_H in learned:
            counted = (seen & self.scalable).reshape(-1, 1)
            low, high = (quantile(readings.reshape(-1, 1), counted, q)[0] for q in _ONE_SIGMA)
            self.spread = (high - low) / 2 / jnp.exp(self.mean(jnp.log(noise))[0])

        def shares(name: str) -> Any:
            return 1.0 if ready is None else np.array([getattr(group, name) for group in ready])

        self.lacking = frozenset(
            name
            for name in ("offset", "gain")
            if getattr(given, name) is None and not np.any(shares(name))
        )
        self.axes = count_axes(axes, model, learned, "offset" in learned - self.lacking, blocks)
        self.may_grow = (shares("growth") > 0) & ("growth" in learned) & (self.members[0] >= 0)
        usual = {
            "offset": shares("offset") * jnp.exp(self.of_groups(self.mean(jnp.log(noise)))),
            "gain": shares("gain")
            * (self.scalable.astype(noise.dtype) @ self.members > 0).astype(noise.dtype),
            "bias": noise,
            "drift": noise,
            "drift_time": jnp.ones(()),
            "drift_skew": jnp.zeros(()),
            "growth": 0 * self.members[0],
            "repeats": jnp.ones(()),
            "typical": typical_readings(readings, seen & (described | self.scalable), groups),
        }
        present = {*learned, "typical", "repeats"}
        if "repeats" in learned:  # Stored files have an array for growth then, if only of zeros.
            present.add("growth")
        parts = {
            name: size if getattr(given, name) is None and name in present else getattr(given, name)
            for name, size in usual.items()
        }
        if parts["gain"] is None and model.calibration is not None:
            parts["gain"] = model.calibration.gain
        if parts["drift"] is None:
            parts["drift_time"] = parts["drift_skew"] = None
        self.errors = SensorErrors(**parts, groups=tuple(groups))

    def mean(self, values: Float[Array, " sensor"]) -> Float[Array, " kind"]:
        return values.astype(self.kinds.dtype) @ self.kinds / self.kinds.sum(0).clip(1)

    def of_groups(self, values: Float[Array, " kind"]) -> Float[Array, " group"]:
        """A group of several kinds takes its first kind's."""
        return values[: self.members.shape[1]]

    def log_factors(self, sizes: Sizes) -> Float[Array, " sensor"]:
        """ln of the factor on each sensor's R."""
        return self.kinds @ sizes.measurement_scale + sizes.measurement_var

    def was_given(self, name: str) -> bool:
        if name in ("manoeuvres", "manoeuvre_time"):
            return self.model.manoeuvres is not None
        return getattr(self.model.errors, name, None) is not None

    def zeros(self) -> Sizes:
        """The sizes that leave the model as it is."""
        group, kind, sensor = 0 * self.members[0], 0 * self.kinds[0], 0 * self.members[:, 0]
        one, errors, damped = group[0], self.errors, damped_motion(self.model)
        manoeuvres = self.model.manoeuvres

        def like(zeros: Array, value: Any) -> Array:
            return zeros + jnp.asarray(value, zeros.dtype)

        return Sizes(
            *(one, kind, sensor, one, group, group, kind, kind),
            drift_time=like(one, 0 if errors.drift_time is None else jnp.log(errors.drift_time)),
            drift_skew=like(one, 0 if errors.drift_skew is None else errors.drift_skew),
            growth=like(group, 0 if errors.growth is None else errors.growth),
            manoeuvres=like(one, 0 if manoeuvres is None else jnp.log(manoeuvres.spread.clip(0.1))),
            manoeuvre_time=like(one, 0 if manoeuvres is None else jnp.log(manoeuvres.time)),
            damping_time=like(one, 0 if damped is None else jnp.log(damped.time)),
            dynamics_shape=jnp.zeros(count_entries(self.axes), one.dtype),
            dynamics_blocks=jnp.zeros(len(set(self.blocks)), one.dtype),
        )

    def learnable(self) -> Sizes:
        """1 for each size that is to be learned. A skew is not: it tells explanations apart."""
        names = self.learned - {"drift_skew"} | {"dynamics_shape", "dynamics_blocks"}
        if "manoeuvres" in names:
            names |= {"manoeuvre_time"}
        free = Sizes(*(0 * x + (name in names) for name, x in self.zeros()._asdict().items()))
        for name in sorted({"offset", "gain"} & names):  # A group may have none.
            free = free._replace(**{name: getattr(free, name) * (getattr(self.errors, name) > 0)})
        used = self.kinds.any(0)
        by_kind = {x: used * getattr(free, x) for x in ("measurement_scale", "bias", "drift")}
        return free._replace(growth=free.growth * self.may_grow, **by_kind)

    def keep_unlearned(self, sizes: Sizes) -> Sizes:
        return jax.tree.map(jnp.where, self.learnable(), sizes, self.zeros())

    def at_least(self, sizes: Sizes, floor: Float[Array, " sensor"]) -> Sizes:
        """With no sensor's ln(factor on R) under its floor, and nothing unlearned changed."""
        finest = jnp.where(self.kinds > 0, floor[:, None], jnp.inf).min(0)
        scale = jnp.maximum(sizes.measurement_scale, jnp.where(finest < jnp.inf, finest, -jnp.inf))
        own = jnp.maximum(sizes.measurement_var, floor - self.kinds @ scale)
        return self.keep_unlearned(sizes._replace(measurement_scale=scale, measurement_var=own))

    def sized(self, model: Model, sizes: Sizes, parts: Parts, *, final: bool = False) -> Model:
        """One run's model under these sizes.

        Until it is final it has `errors`, if only empty ones, so that its sweeps are joint.
        """
        base, kinds = self.errors, self.kinds
        given = model.errors or SensorErrors()

        def times(size: Array | None, log_factor: Array, present: Array) -> Array | None:
            return None if size is None else present * size * jnp.exp(log_factor / 2)

        # Stored files have no array for the gain of the user's own h: see `Calibration.gain`.
        has_gain = not (final and OWN_H in self.learned)
        own = sizes.measurement_var if "drift" in self.learned else 0
        errors: SensorErrors | None = SensorErrors(
            times(base.offset, sizes.offset, parts.offset),
            times(base.gain, sizes.gain, parts.gain) if has_gain else None,
            times(base.bias, kinds @ sizes.bias, parts.bias),
            times(base.drift, kinds @ sizes.drift + own, parts.drift),
            None if base.drift is None else jnp.exp(sizes.drift_time),
            None if base.growth is None else sizes.growth,
            base.groups,
            typical=base.typical,
            drift_skew=None if base.drift_skew is None else sizes.drift_skew,
            repeats=base.repeats if "repeats" in self.learned or not final else given.repeats,
        )
        if final and not self.learned & set(ERRORS):
            errors = model.errors
        manoeuvres = model.manoeuvres
        if "manoeuvres" in self.learned:
            spread = parts.manoeuvres * jnp.exp(sizes.manoeuvres)
            manoeuvres = Manoeuvres(spread, jnp.exp(sizes.manoeuvre_time))
        changed: dict[str, Any] = {"errors": errors, "manoeuvres": manoeuvres}
        if "damping_time" in self.learned:
            changed |= with_damping_time(model, jnp.exp(sizes.damping_time))
        if "dynamics_scale" in self.learned:
            cov = changed.get("dynamics_cov", model.dynamics_cov)
            cov = scale_cov(cov, sizes.dynamics_scale)
            changed["dynamics_cov"] = scale_blocks(cov, sizes.dynamics_blocks, self.blocks)
        if "initial_cov" in self.learned:
            changed["initial_cov"] = scale_cov(model.initial_cov, sizes.initial_cov)
        if "measurement_scale" in self.learned:
            scale = self.log_factors(sizes)
            wide = jnp.result_type(model.measurement_var, scale)
            changed["measurement_var"] = scale_cov(model.measurement_var.astype(wide), scale)
        return model.replace(**changed)


def _mean_over_rows(
    values: Float[Array, "..."], seen: Bool[Array, "run time sensor"]
) -> Float[Array, " sensor"]:
    """Over those with a reading; for a sensor without any, over those where it is finite."""
    counted = jnp.isfinite(values) & (seen | ~seen.any((0, 1)))
    return jnp.where(counted, values, 0).sum((0, 1)) / counted.sum((0, 1)).clip(1).astype(
        values.dtype
    )
