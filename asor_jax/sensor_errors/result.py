"""What a sweep over the path and the lasting errors gives."""

from typing import NamedTuple

from jaxtyping import Array, Float

from asor_jax.kalman.draws import Scatter
from asor_jax.kalman.lasting import Errors, PerReading
from asor_jax.kalman.noise_fit import NoiseFit
from asor_jax.kalman.system import Fitted, Marginals


class LogDetGradient(NamedTuple):
    """The gradient of ½ ln det(posterior covariance), in the units of what each part acts on."""

    path: Float[Array, "time state"]
    gain: Float[Array, " group"]
    drift: PerReading


class ProcessFit(NamedTuple):
    """How well the prior of the first row, and Q, suit the smoothed path."""

    start: NoiseFit  # of the first row's covariance
    steps: NoiseFit  # of each row's next Q
    matrices: NoiseFit  # of all steps' Q, as the (noise, noise) matrices whose traces those are
    shocks: Float[Array, "time noise"]  # the mean of each row's next step's noise, whitened


class Joint(NamedTuple):
    """What is not used costs nothing, as XLA drops it."""

    path: Marginals
    own_factor: Float[Array, "time state state"]  # the path's, if the constants were known
    errors: Errors
    variances: Errors
    fitted: Fitted
    process: ProcessFit
    drift: NoiseFit  # of each sensor's drift, reading by reading
    log_gain: Float[Array, ""]  # ln of the sites' integral, each site being 1 at the last estimate
    log_overlap: Float[Array, ""]  # from `temper`
    scatter: Scatter
    log_det: LogDetGradient  # for the next sweep
    shared_step: Float[Array, "time state"]  # how far the change in the constants moved the path
