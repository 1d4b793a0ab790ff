"""How layout-5/ was made: `python -m tests.stored.make_layout_5 FOLDER`. It is never made again."""

import pickle
import sys
from pathlib import Path

import equinox as eqx
import jax
import numpy as np

import asor_jax as asor
from asor_jax import models

TIMES = np.arange(60) / 10


def guess(accel):
    """A model with a rotation and a noise gain, and its inputs."""
    imu = models.Inertial(0.01, 1e-3, 1e-3, 1e-4, lever_arm=[0, 0, 0.3])
    steps = imu.inputs(TIMES, TIMES, accel, np.tile([0, 0, 0.5], (len(TIMES), 1)))
    prior = imu.prior(steps, [0, 0, 0], heading_std=0.1)
    return models.tracking_model(imu, models.Position(0.05**2, dim=3), *prior), steps


def learn(model, fixes, steps):
    return asor.calibrate(model, fixes, inputs=steps)


def main(folder):
    random = np.random.default_rng(0)
    accel = random.normal([0, 0.5, 9.81], 0.2, (len(TIMES), 3))
    circle = 2 * np.column_stack([np.sin(TIMES / 2), 1 - np.cos(TIMES / 2), 0 * TIMES + 0.15])
    fixes, (model, steps) = random.normal(circle, 0.05), guess(accel)
    model = learn(model, fixes, steps)
    posterior = asor.smooth(model, fixes, inputs=steps, tol=1e-6)
    eqx.tree_serialise_leaves(folder / "imu.eqx", model)
    (folder / "imu.pickle").write_bytes(pickle.dumps(model))
    results = {"mean": posterior.mean, "std": posterior.std, "described": str(model)}
    np.savez(folder / "imu.npz", accel=accel, fixes=fixes, **results)
    print(model)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main(Path(sys.argv[1]))
