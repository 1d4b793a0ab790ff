"""A drive through Berlin's Potsdamer Platz, from raw pseudoranges and odometry.

    python examples/gnss_berlin.py FOLDER

FOLDER holds the smartLoc recording by Reisdorf, Pfeifer, Breßler, Bauer, Weissig and Lange (TU
Chemnitz, CC BY-SA 4.0), from github.com/TUC-ProAut/libRSF, datasets/smartLoc. Between the towers
most signals arrive by reflection: tens of metres late, and for many seconds on end.
"""

import sys
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

import asor_jax as asor

EARTH_TURN = 7.292115e-5 / 299_792_458  # radians in the time that light takes for a metre


class Row(NamedTuple):
    dt: Float[Array, "*time"]
    speed: Float[Array, "*time"]
    turn_rate: Float[Array, "*time"]
    satellites: Float[Array, "*time satellite 3"]  # east, north and up from the first fix
    glonass: Bool[Array, "*time satellite"]


class Drive(NamedTuple):
    seconds: Float[np.ndarray, " time"]
    pseudoranges: Float[np.ndarray, "time satellite"]
    inputs: Row
    clock: float  # at the first fix
    truth: Float[np.ndarray, "time 3"]


def move(x: Float[Array, " 9"], row: Row) -> Float[Array, " 9"]:
    """The heading is a vector, so that it may start unknown. Its length corrects the speed."""
    east, north, up, clock, glonass, clock_rate, gyro_bias, *heading = x
    half_turn = jnp.exp(0.5j * (row.turn_rate - gyro_bias) * row.dt)
    midway = jax.lax.complex(*heading) * half_turn
    way, heading = row.speed * row.dt * midway, midway * half_turn
    moved = [east + way.real, north + way.imag, up, clock + clock_rate * row.dt]
    return jnp.stack([*moved, glonass, clock_rate, gyro_bias, heading.real, heading.imag])


def move_cov(row: Row) -> Float[Array, "9 9"]:
    return row.dt * jnp.diag(jnp.array([0.05, 0.05, 0.05, 0.1, 0, 0.02, 1e-5, 1e-3, 1e-3]) ** 2)


def pseudoranges(x: Float[Array, " 9"], row: Row) -> Float[Array, " satellite"]:
    return jnp.linalg.norm(row.satellites - x[:3], axis=1) + x[3] + row.glonass * x[4]


def make_model(drive: Drive) -> asor.Model:
    """The noise is a guess. Of the start, only a rough fix from the first readings is known."""
    stds = np.array([100, 100, 100, 100, 30, 100, 0.003, 1, 1])
    mean = [0, 0, 0, drive.clock, 0, 0, 0, 0, 0]
    return asor.Model(
        mean, np.diag(stds**2), move, move_cov, pseudoranges, 100.0, time_step=time_step
    )


def time_step(row: Row) -> Float[Array, ""]:
    return row.dt


def load(folder: Path) -> Drive:
    lines = (folder / "Berlin_Potsdamer_Platz_Input.txt").read_text().splitlines()
    odometry, signals = (
        np.loadtxt([line.split(maxsplit=1)[1] for line in lines if line.startswith(kind)])
        for kind in ("odom3", "pseudorange3")
    )
    seconds, row = np.unique(signals[:, 0], return_inverse=True)
    ids, column = np.unique(signals[:, 6], return_inverse=True)
    measured, satellites = signals[:, 1], signals[:, 3:6]

    fix = np.zeros(4)  # by Gauss-Newton from the Earth's centre
    for _ in range(8):
        offsets = fix[:3] - satellites[row == 0]
        distances = np.linalg.norm(offsets, axis=1)
        slopes = np.column_stack([offsets / distances[:, None], np.ones(len(offsets))])
        fix += np.linalg.lstsq(slopes, measured[row == 0] - distances - fix[3])[0]
    origin, up = fix[:3], fix[:3] / np.linalg.norm(fix[:3])
    east = np.array([-up[1], up[0], 0]) / np.hypot(*up[:2])
    axes = np.column_stack([east, np.cross(up, east), up])

    shape = len(seconds), len(ids)
    readings, places, glonass = np.full(shape, np.nan), np.zeros((*shape, 3)), np.zeros(shape, bool)
    sagnac = EARTH_TURN * (satellites[:, 0] * origin[1] - satellites[:, 1] * origin[0])
    readings[row, column] = measured - sagnac
    places[row, column] = (satellites - origin) @ axes
    glonass[row, column] = signals[:, 7] == 4
    speed, turn_rate = (np.interp(seconds, odometry[:, 0], odometry[:, k]) for k in (1, 6))
    inputs = Row(np.diff(seconds, prepend=0), speed, turn_rate, places, glonass)
    truth = np.loadtxt(folder / "Berlin_Potsdamer_Platz_GT.txt", usecols=(2, 3, 4))
    return Drive(seconds, readings, inputs, fix[3], (truth - origin) @ axes)


def inside_ellipse(posterior: asor.Posterior, truth: Float[np.ndarray, "time 3"]) -> float:
    """The share of the rows whose horizontal 95 % ellipse holds the truth."""
    error = np.asarray(posterior.mean[:, :2] - truth[:, :2])
    distances = (error * np.linalg.solve(posterior.cov[:, :2, :2], error[..., None])[..., 0]).sum(1)
    return float(np.mean(distances < -2 * np.log(0.05)))


def main(folder: str) -> None:
    jax.config.update("jax_enable_x64", True)  # float32 cannot hold 20,000 km to a metre
    drive = load(Path(folder))
    model = asor.calibrate(
        make_model(drive), drive.pseudoranges, inputs=drive.inputs, progress=True
    )
    posterior = asor.smooth(model, drive.pseudoranges, inputs=drive.inputs)
    print(model)
    print(f"converged: {posterior.converged}, in {posterior.iterations} sweeps")
    print(
        f"outliers: {posterior.learned['outlier_rate']:.0%}, skew {posterior.learned['skew']:.2f}"
    )
    print(f"3-D RMSE: {asor.rmse(posterior, drive.truth, (0, 1, 2)):.1f} m")
    print(f"inside the 95 % ellipse: {inside_ellipse(posterior, drive.truth):.0%}")


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(sys.argv[1])
