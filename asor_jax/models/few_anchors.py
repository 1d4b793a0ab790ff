"""What a Gaussian cannot say of a tag that too few anchors hear."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from asor_jax.checks import check_shape, real_array

# A track that stays this many standard deviations off a plane has not crossed it.
_CLEAR = 5.0


def widen_for_few_anchors(
    position: Any, cov: Any, anchors: Any, travel: Any
) -> Float[Array | np.ndarray, "time axis axis"]:
    """The covariances of a stretch of track in which too few anchors give ranges to place the tag.

    Those ranges fit the track just as well if it is turned about the anchors, or mirrored in them,
    and a smoother reports only one such track. So, with r a position's distance from the anchors'
    point, line or plane, min(r, travel / 2)² is added to its variance in each direction away from
    that. The only way to a mirror image leads through the anchors' own line or plane, so nothing
    is added to a track that came from a known place and stays clear of it.

    Args:
        position: (T, d), the smoothed positions in the stretch.
        cov: (T, d, d), their covariances.
        anchors: (k, d), those that are heard, with k from 1 to d.
        travel: (T,), how far the tag can be from the nearest place at which it was known. It is
            infinite if there is none.

    Returns:
        (T, d, d), a NumPy array unless an argument is JAX's.

    Examples:
        ```python
        lone = np.array(readings)
        lone[20:, 1:] = np.nan  # from row 20 on, only the first anchor answers
        found, travel = asor.smooth(model, lone), 0.5 * np.arange(1, 21)
        cov = models.widen_for_few_anchors(found.mean[20:], found.cov[20:], anchors[:1], travel)
        ```
    """
    given = {"position": position, "cov": cov, "anchors": anchors, "travel": travel}
    position, cov, anchors, travel = arrays = [real_array(*each) for each in given.items()]
    if position.ndim != 2:
        raise ValueError(f"position must have shape (T, d), got {position.shape}.")
    rows, dim = position.shape
    check_shape("cov", cov.shape, {"(T, d, d)": (rows, dim, dim)})
    check_shape("anchors", anchors.shape, {f"({k}, d)": (k, dim) for k in range(1, dim + 1)})
    check_shape("travel", travel.shape, {"(T,)": (rows,)})
    # Each stretch has a length of its own, for which JAX would compile anew.
    xp: Any = jnp if any(isinstance(each, jax.Array) for each in arrays) else np

    spans, away = anchors[1:] - anchors[0], xp.eye(dim, dtype=cov.dtype)
    if len(spans):
        away = away - xp.linalg.pinv(spans) @ spans
    squares = (((position - anchors[0]) @ away) ** 2).sum(1)
    near = squares < _CLEAR**2 * (cov * away).sum((1, 2))
    has_rivals = (len(anchors) < dim) | near.any() | xp.isinf(travel).all()
    return cov + (has_rivals * xp.minimum(squares, travel**2 / 4))[:, None, None] * away
