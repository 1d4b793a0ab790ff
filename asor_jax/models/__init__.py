"""Ready motion and sensor models, a simulator, and the paper's scenario.

`tracking_model` makes a `Model` of one motion and one sensor, and `Stack` makes one sensor of many.

Examples:
    ```python
    sensors = models.Stack(models.Position(25.0), models.Velocity(0.04))
    car = models.tracking_model(models.ConstantVelocity(0.5), sensors, np.zeros(4), np.eye(4))
    ```
"""

from asor_jax.models.attitude import compose, rotate
from asor_jax.models.few_anchors import widen_for_few_anchors
from asor_jax.models.inertial import Inertial
from asor_jax.models.motion import (
    ConstantAcceleration,
    ConstantVelocity,
    CoordinatedTurn,
    DampedVelocity,
    RandomWalk,
)
from asor_jax.models.paper import PaperScenario
from asor_jax.models.sensors import (
    Bearing,
    Camera,
    Position,
    Range,
    RangeDifference,
    Stack,
    Velocity,
)
from asor_jax.models.simulation import Simulation, simulate
from asor_jax.models.tracking import tracking_model

__all__ = [
    "Bearing",
    "Camera",
    "ConstantAcceleration",
    "ConstantVelocity",
    "CoordinatedTurn",
    "DampedVelocity",
    "Inertial",
    "PaperScenario",
    "Position",
    "RandomWalk",
    "Range",
    "RangeDifference",
    "Simulation",
    "Stack",
    "Velocity",
    "compose",
    "rotate",
    "simulate",
    "tracking_model",
    "widen_for_few_anchors",
]
