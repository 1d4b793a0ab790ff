"""How the files in 01a4db5/ were made: `PYTHONPATH=<a checkout of it> python make.py 01a4db5`.

They stand for what users have on their disks, so they are never made again. A later release gets a
folder of its own.
"""

import operator
import pickle
import sys
from pathlib import Path

import equinox as eqx
import jax
import numpy as np

import asor_jax as asor
from asor_jax.models import Bearing, ConstantVelocity, Range, Stack, simulate, tracking_model


def build(number):
    """A model and a method, most of whose numbers depend on the one given."""
    anchors = number * np.array([[9.0, 0], [-5, 8], [-4, -7]])
    sensors = Stack(Range(anchors, 0.04 * number), Bearing(anchors[:1], 0.01 * number))
    start = number * np.array([1.0, 0.5, -1, 0.2]), number * np.eye(4)
    model = tracking_model(ConstantVelocity(0.1 * number), sensors, *start, dt=0.5 * number)
    return model, asor.ASOR(a=0.7 * number, B=900 * number, theta=0.4 * number)


def main(folder):
    model, method = build(1.0)

    def scenario(key):
        return simulate(key, model, 12, outlier_rate=0.2)

    y = scenario(jax.random.key(0)).measurements
    posterior = asor.smooth(model, y)
    methods = {"ASOR": method, "plain": asor.Gaussian()}
    study = asor.monte_carlo(jax.random.key(1), scenario, methods, runs=5)
    # Fitting wraps a Q that is a user's own function in a class of the library's.
    own = asor.Model([0.0], [[1.0]], operator.add, operator.itemgetter(None), operator.sub, 0.5)
    ones = np.ones((4, 1))
    fit = asor.fit(own, ones.cumsum(0) ** 2, inputs=ones, loss="likelihood", steps=3)

    eqx.tree_serialise_leaves(folder / "model-and-method.eqx", (model, method))
    things = {"model": model, "method": method, "posterior": posterior, "study": study, "fit": fit}
    for name, thing in things.items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(thing))

    # The same numbers, in a form that needs none of the library's classes.
    fields = {f"posterior.{name}": value for name, value in vars(posterior).items()}
    learned = {f"learned.{name}": value for name, value in fields.pop("posterior.learned").items()}
    np.savez(
        folder / "numbers.npz",
        measurements=y,
        smoothed=asor.smooth(model, y, method, tol=1e-10).mean,
        scores=list(study.values.values()),
        converged=list(study.converged.values()),
        losses=fit.losses,
        fitted_cov=fit.model.dynamics_cov(ones[0]),
        **fields,
        **learned,
    )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main(Path(sys.argv[1]))
