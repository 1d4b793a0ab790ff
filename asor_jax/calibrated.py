"""What a calibrated model remembers besides its sizes (docs/errors.md)."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

# The explanations that a model carries, its own included. Stored files fix this number.
KEPT = 3
# The most axes of space across which Q has a shape. Stored files fix this too.
MOST_AXES = 3


class Variant(NamedTuple):
    """A model with other sizes than the calibrated one. Sizes are as in `SensorErrors`."""

    dynamics_scale: Float[Array, "*kept"]  # ln of its Q over the calibrated model's
    measurement_scale: Float[Array, "*kept sensor"]  # likewise, of R
    offset: Float[Array, "*kept group"]
    gain: Float[Array, "*kept group"]
    bias: Float[Array, "*kept sensor"]
    drift: Float[Array, "*kept sensor"]
    drift_time: Float[Array, "*kept"]
    drift_skew: Float[Array, "*kept"]
    growth: Float[Array, "*kept group"]


class Calibration(NamedTuple):
    """The explanations that `calibrate` kept. The first is the model itself.

    Attributes:
        rival_weights: the probability of each explanation after the first.
        apart: how far the farthest likely rival put the path from the first's, in the standard
            deviations of the two: the root mean square over the rows.
        unsettled: 1 if the sizes were still moving when `max_iters` was reached, and else 0.
        discount: the share of the evidence about constant errors that is not believed.
        rivals: the sizes of the explanations after the first.
        starts: the offsets that each one's first sweep assumes, so that `smooth` finds it again.
        guess, guessed_motion: the model before it was calibrated. The second is its damping time,
            and its manoeuvres' spread and time.
        axes: across how many axes of space Q's shape was learned; 0 if it was not.
        dynamics_shape: (3, 3). With A its first `axes` rows and columns, each factor L of the
            model's Q becomes L (A ⊗ I). The rest is the identity's.
        gain: the size of the gain, if your own h was found to give distances, and else 0. It takes
            the place of `errors.gain`, for which stored files of such a model have no room.
        excess: the factor by which Q, the drifts' and the biases' variances were raised, because
            the errors of the inputs that drive f last. 1 for any other f.
        block_scales: ln of the factor that each block of Q got, beside the one that all share.
    """

    rival_weights: Float[Array, " rival"]
    apart: Float[Array, ""]
    unsettled: Float[Array, ""]
    discount: Float[Array, ""]
    rivals: Variant
    starts: Float[Array, "kept group"]
    guess: Variant
    guessed_motion: Float[Array, " 3"]
    axes: Float[Array, ""]
    dynamics_shape: Float[Array, "axis axis"]
    gain: Any = 0.0  # (groups,). This and the next came with layout 4.
    excess: Any = 1.0
    block_scales: Any = ()  # (blocks,). It came with layout 5.

    @property
    def ambiguous(self) -> Array:
        """Whether two explanations are so far apart that their 95 % ellipses hardly meet."""
        return self.apart > 3


def blank_calibration(sensors: int, groups: int, blocks: int = 0) -> Calibration:
    """One that changes nothing, in the shapes and the order in which a calibration is stored."""
    one, sensor, group = np.zeros(()), np.zeros(sensors), np.zeros(groups)
    variant = Variant(one, sensor, group, group, sensor, sensor, one, one, group)  # type: ignore[arg-type]
    rivals = jax.tree.map(lambda leaf: np.zeros((KEPT - 1, *leaf.shape)), variant)
    starts = np.zeros((KEPT, groups))
    parts = np.zeros(KEPT - 1), one, one, one, rivals, starts, variant, np.zeros(3), one
    return Calibration(*parts, np.eye(MOST_AXES), group, one + 1, np.zeros(blocks))  # type: ignore[arg-type]
