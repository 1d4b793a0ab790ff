"""Ready motion and sensor models, a simulator, and the paper's scenario."""

from asor_jax.models.motion import (
    ConstantAcceleration,
    ConstantVelocity,
    CoordinatedTurn,
    RandomWalk,
)
from asor_jax.models.paper import PaperScenario
from asor_jax.models.sensors import Bearing, Position, Range, RangeDifference, Stack
from asor_jax.models.simulation import Simulation, simulate
from asor_jax.models.tracking import tracking_model

__all__ = [
    "Bearing",
    "ConstantAcceleration",
    "ConstantVelocity",
    "CoordinatedTurn",
    "PaperScenario",
    "Position",
    "RandomWalk",
    "Range",
    "RangeDifference",
    "Simulation",
    "Stack",
    "simulate",
    "tracking_model",
]
