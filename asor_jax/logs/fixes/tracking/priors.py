"""What is known of vehicles, animals and receivers before a file is read (docs/fixes.md).

One short track cannot teach it: a car that was parked all day may still drive off.
"""

from typing import Any

import numpy as np

# Tyres grip with about 1 g, and an airliner cruises at about 250 m/s. Few animals come near either.
_ACCELERATION, SPEED = 10.0, 300.0
# Anything may set off at a walk, and that lies within so many standard deviations of the prior on a
# step's ln Q. A prior that held the limits themselves would take a bus's jumps for moves.
_WALK, _DEVIATIONS = (3.0, 2.0), 2.0
# A step that strays by this share of the noise is as good as none.
_STILL = 0.03

# In metres along each axis. GPS.gov gives a phone 4.9 m under an open sky, and more among
# buildings. Most of that lasts for minutes, so the part that is new in each fix is seldom larger.
LASTING_ERROR = 2.5
MOST_NOISE = 4.0
VERTICAL = 2.0  # All satellites are above the receiver, so altitudes are about twice as far off.
# A stated accuracy covers the noise, with this much to spare. One over ROUGH metres is not of a
# satellite fix but of Argos or a phone's cell, and only a rough guide.
_SPARE, ROUGH = 1.5, 50.0
LOOSELY = 10.0  # The room that is left where the limit on the noise is not needed or not known.
# The seconds by which a fix's time may be off, which moves it along the track. Over steps that are
# much longer than the second figure, nothing could tell that from a change of speed.
_LATE, _STEADY = 1.0, 30.0
# Noise makes no step longer by more than the greater of so many deviations and so many metres.
_DEVIATIONS_OF_NOISE, _ANY_ERROR = 14.0, 30.0


def most_noise(stated: float, speed: float, step: float, vertical: bool) -> float:
    """In metres. Fixes that scatter by more have moved, as a runner's do on a short lap."""
    own = (
        max(MOST_NOISE * VERTICAL**vertical, _SPARE * stated)
        if stated < ROUGH
        else LOOSELY * stated
    )
    return float(np.hypot(own, _LATE * speed * min(_STEADY / step, 1)))


def reach(seconds: Any, acceleration: float = _ACCELERATION, speed: float = SPEED) -> Any:
    """How far a vehicle can leave its course in that time."""
    return np.minimum(acceleration * seconds**2 / 2, speed * seconds)


def room(seconds: Any, speed: Any, noise: Any) -> Any:
    """How far a step can seem to: both its fixes may also be late, and noisy."""
    return reach(seconds) + 2 * _LATE * speed + np.maximum(_DEVIATIONS_OF_NOISE * noise, _ANY_ERROR)


def with_all_moves(
    density: float, damping_time: float, step: float, noise: float
) -> tuple[float, float]:
    """A `DampedVelocity`'s density, and the least spread of its manoeuvres.

    A track at rest would learn a density of 0, from which no manoeuvre leads anywhere.
    """
    per_density = 1 / (3 / step**3 + 1 / (damping_time**2 * step))  # about a step's variance
    density = max(density, (_STILL * noise) ** 2 / per_density)
    return density, float(np.log(reach(step, *_WALK) ** 2 / (density * per_density)) / _DEVIATIONS)
