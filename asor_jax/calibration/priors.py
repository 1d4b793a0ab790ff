"""What `calibrate` expects before it has seen a recording."""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from asor_jax.checks import bounded, check_shape, is_traced


class Priors(eqx.Module):
    """The priors of `calibrate`. Give only those that you know better, as in `Priors(gain=0.05)`.

    A size in the model's `errors` or `manoeuvres` replaces the usual one here. Q and R have no
    prior, since nothing says what their units are. A "factor" is one standard deviation of a prior
    on a logarithm, and most have Student's tails, so that clear evidence overrules them.

    Args:
        trust: the power β to which the likelihood is raised, if the target visits no place twice.
            No model is exact, so a recording says less than it seems to: a quarter, which doubles
            standard errors. With 1 the model counts as exact, however many the visits.
        recurring: how far what the model leaves out is the same on each visit to a place, from 0
            to 1. n visits then count as n^(1 − recurring). An antenna's pattern comes back, but
            no two visits have quite the same spot and heading.
        place: a place's radius, as a share of the usual distance between two points of the path.
        least_place: the least radius, as the change in a reading over its noise. A target at rest
            seems to wander by less than that.
        offset: an offset's usual size, in units of a reading's scatter, which is its noise and
            drift together. A delay in an antenna or a cable is often a few times that.
        gain: a gain's. Clocks, sound speeds and surveys of anchors are good to 1 or 2 %.
        large_gain: that of a kit with a wrong scale, as when every signal passes through walls.
            No larger size is learned, though clear evidence can still give a larger gain.
        trend: the most that the gain's size for your own h adds across its readings, in units of
            the scatter. 2 % of a satellite's range is no error, but a delay that grows with it is.
        bias: a bias's, in units of the scatter. Makers calibrate a sensor until what lasts is
            somewhat under its noise.
        own_delay: the same in a group that may have an offset. Each of its antennas or cables adds
            a delay of its own.
        drift: a drift's, in units of the noise, for the same reason as a bias's.
        size_factor: how far kits differ in each of those sizes, and Q's blocks in their factors.
        sensor_factor: how far the noise differs among the sensors of one group, which are one make.
        lasting: how many of a sensor's readings a drift or a manoeuvre lasts for. People sample
            well above the rate at which things change.
        time_factor: how far that varies, and how far a `DampedVelocity`'s time may be off.
        growth: the standard deviation of `growth`, about 0. A signal's amplitude falls with the
            first power of the distance, and the noise is seldom all due to that.
        manoeuvres: their usual spread. With 2, a turn has several times a leg's acceleration.
        manoeuvres_factor: how far that varies: a ship's rests and passages are decades apart.
        axis_factor: how far the process noise's standard deviation differs among the axes. A walker
            keeps nearly to one height, and a lift to one line.
        skew: the shape of a one-sided drift. A reflected signal is never early, and with 45 the
            drift is half-normal.
        skewness: what such a drift shows in a two-sided fit. A half-normal has 1, and the path
            takes up a part.
        skewness_spread: how far that varies. The fewer the sensors, the more the path takes up.
        skewness_error: how far any real drift's is off, however long the recording.
        widening: how far ln p falls for each factor e on `initial_cov`. The user knows the start,
            so it is widened only for a first row that is several standard deviations off.
        least_noise: a limit on the noise, as a share of the drift. Receivers filter their output,
            so that it looks free of noise, and outliers would have no scale to be judged on.
        most_noise: a limit on the noise's standard deviation, as a multiple of the model's own.
            Give it if you know the sensors: fast motion that is seldom read looks like noise too.
        longest_drift: a limit on a drift's time, as a share of the recordings' length, where
            offsets and biases are learned. A drift must be seen to come and go, or it is a bias.
        most_growth: a limit on `growth`. No sensor is of use for long past it.
        most_manoeuvres: a limit on their spread. A rest could take any Q, however small.
        shortest_manoeuvre: a limit on their time, in readings. A factor that each step had to
            itself would adapt to any one reading.
        odds_guess: the odds that the model is right as given, against its needing to be learned.
        odds_manoeuvres: that Q varies, against its being even. An even Q smooths faster.
        odds_unbiased: that offsets and gains are nil, as on a kit that has been calibrated.
        odds_large_gain: that gains are large. Few kits' are.
        odds_one_sided: that drifts are delays, as among tall buildings.

    Examples:
        ```python
        guess = model.replace(measurement_var=1.0)
        learned = asor.calibrate(guess, readings, priors=asor.Priors(gain=0.05, trust=0.5))
        ```
    """

    trust: Any = 0.25
    recurring: Any = 0.5
    place: Any = 0.3
    least_place: Any = 4.0
    offset: Any = 3.0
    gain: Any = 0.02
    large_gain: Any = 0.06
    bias: Any = 0.5
    own_delay: Any = 0.8
    drift: Any = 0.5
    size_factor: Any = 2.0
    sensor_factor: Any = 1.3
    lasting: Any = 20.0
    time_factor: Any = 10.0
    growth: Any = 0.5
    manoeuvres: Any = 2.0
    manoeuvres_factor: Any = 10.0
    axis_factor: Any = 1.25
    skew: Any = 45.0
    skewness: Any = 0.55
    skewness_spread: Any = 0.25
    skewness_error: Any = 0.15
    widening: Any = 1.5
    least_noise: Any = 0.05
    longest_drift: Any = 0.2
    most_growth: Any = 1.5
    most_manoeuvres: Any = 8.0
    shortest_manoeuvre: Any = 3.0
    odds_guess: Any = 0.05
    odds_manoeuvres: Any = 0.3
    odds_unbiased: Any = 0.1
    odds_large_gain: Any = 0.2
    odds_one_sided: Any = 0.2
    most_noise: Any = None
    trend: Any = 1.5

    def __post_init__(self) -> None:
        for name in (field.name for field in dataclasses.fields(self)):
            if name == "most_noise" and self.most_noise is None:
                continue
            label, least = f"Priors' {name}", 1 if name.endswith("factor") else 0
            closed = name.startswith(("odds", "recurring"))
            value = bounded(label, getattr(self, name), least, closed=closed)
            check_shape(label, value.shape, {"a number": ()})
            setattr(self, name, value)
        for name in "trust", "recurring":
            if not is_traced(value := getattr(self, name)) and np.asarray(value) > 1:
                raise ValueError(f"Priors' {name} must be at most 1, got {np.asarray(value):g}.")

    @property
    def highest_scale(self) -> Any:
        """The most ln(factor on R)."""
        return np.inf if self.most_noise is None else 2 * jnp.log(self.most_noise)
