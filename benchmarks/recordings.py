"""The public recordings, and the paper's set-up for them. docs/paper.md says where to get them."""

import os
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

import asor_jax as asor
from asor_jax.models import RandomWalk, Range, tracking_model

TAG_HEIGHT = 0.97
VARIANCE = 0.1  # the paper's Q and R


def data_dir() -> Path:
    return Path(os.environ.get("ASOR_DATA", Path(__file__).parents[2] / "shared" / "data"))


def available() -> bool:
    return (data_dir() / "uwb_indoor" / "Range1.csv").is_file()


class Recording(NamedTuple):
    anchors: Float[np.ndarray, "anchor 3"]
    ranges: Float[np.ndarray, "time anchor"]  # 0 where an anchor did not answer
    path: Float[np.ndarray, "time 2"]

    def model(self, uncertainty: float = 10.0) -> asor.Model:
        """The paper's model with ϑ = `uncertainty`. Its prior lies one step before ours."""
        return tracking_model(
            RandomWalk(VARIANCE),
            Range(self.anchors, VARIANCE, height=TAG_HEIGHT),
            self.path[0],
            (uncertainty + 1) * VARIANCE * np.eye(2),
            dt=1.0,
        )

    def from_drawn_starts(
        self,
        method: Any,
        *,
        starts: int = 50,
        uncertainty: float = 10.0,
        seed: int = 0,
    ) -> asor.Posterior:
        """Smooth, zeros left in, from starts drawn around the true one, all in one `vmap`."""
        draws = np.random.default_rng(seed).standard_normal((starts, 2))
        means = self.path[0] + (uncertainty * VARIANCE) ** 0.5 * draws
        return _smooth_from(means, self.model(uncertainty), self.ranges, method)


@jax.jit
def _smooth_from(means: Any, model: asor.Model, ranges: Any, method: Any) -> asor.Posterior:
    def one(mean: jax.Array) -> asor.Posterior:
        return asor.smooth(eqx.tree_at(lambda m: m.initial_mean, model, mean), ranges, method)

    return jax.vmap(one)(means)


def indoor(number: int) -> Recording:
    if not available():
        raise SystemExit(
            f"No recordings in {data_dir() / 'uwb_indoor'}. Get them as docs/paper.md describes, "
            "and set ASOR_DATA to the folder that holds uwb_indoor."
        )

    def table(name: str) -> np.ndarray:
        path = data_dir() / "uwb_indoor" / f"{name}{number}.csv"
        return np.loadtxt(path, delimiter=",", skiprows=1)[:, 1:]

    return Recording(table("AC"), table("Range"), table("GTC")[:, :2])


def paper_methods() -> dict[str, Any]:
    """The methods as they must be set for the paper's Table 1."""
    return {
        "SOR": asor.SOR(first_pass="ones"),
        "ASOR": asor.ASOR(B=10.0, first_pass="ones"),
        "ROR": asor.ROR(first_pass="ones"),
    }
