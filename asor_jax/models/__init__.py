"""Ready motion and sensor models, a simulator, and the paper's scenario."""

from .motion import ConstantAcceleration, ConstantVelocity, CoordinatedTurn, RandomWalk
from .paper import PaperScenario
from .sensors import Bearing, Position, Range, RangeDifference, Stack
from .simulation import Simulation, simulate
from .tracking import tracking_model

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
