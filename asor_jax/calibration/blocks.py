"""The blocks of Q whose factors are learned apart, such as a gyro's noise and a bias's walk.

Each has a factor of its own on top of the one that all share. Its prior keeps a block of which the
recording says little near the others.
"""

from typing import Any

import numpy as np
from jaxtyping import PyTree

from asor_jax.checks import check_shape, is_traced, real_array
from asor_jax.model import Model
from asor_jax.models.tracking import StepCov
from asor_jax.smoothing.prepare import noise_size


def chosen_blocks(
    blocks: Any, model: Model, inputs: PyTree, learned: frozenset[str]
) -> tuple[int, ...]:
    """The block of each of Q's noises, counted from 0; none if there is only one block."""
    if "dynamics_scale" not in learned:
        if blocks is not None:
            raise ValueError(
                "blocks are parts of Q, so learn must have 'noise' or 'dynamics_scale'."
            )
        return ()
    letter, k = noise_size(model, inputs)
    if blocks is None:
        ready, cov = getattr(model.dynamics, "blocks", None), model.dynamics_cov
        as_made = isinstance(cov, StepCov) or not callable(cov)
        return ready if as_made and isinstance(ready, tuple) and len(ready) == k else ()
    labels = None if is_traced(blocks) else real_array("blocks", blocks)
    if labels is None or labels.dtype.kind not in "iu":
        raise TypeError(
            f"blocks must be integers that are not traced, as in [0, 0, 1]; got {blocks!r}."
        )
    check_shape("blocks, with an entry for each row of Q,", labels.shape, {f"({letter},)": (k,)})
    names, numbered = np.unique(labels, return_inverse=True)
    return tuple(numbered.tolist()) if len(names) > 1 else ()
