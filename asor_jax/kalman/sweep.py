"""One forward and one backward pass, under either linearisation."""

from functools import partial

from jaxtyping import Array, Float

from asor_jax.backend import by_states
from asor_jax.backend.limits import ENTRYWISE_SIDE
from asor_jax.backend.pallas import has_kernels
from asor_jax.kalman import linear
from asor_jax.kalman.backward import backward
from asor_jax.kalman.forward import Filtered, forward
from asor_jax.kalman.one_kernel import smooth_in_one_kernel
from asor_jax.kalman.steps import LinearRows
from asor_jax.kalman.system import Comparison, Fitted, Marginals, System

# A sweep in one kernel has few launches to repay, so stragglers hold up fewer lanes.
_NARROWER = 2


def sweep(
    system: System,
    last: Marginals,
    comparison: Comparison,
    precision: Float[Array, "time sensor"],
    push: Float[Array, "time sensor"],
    linearize: str,
    parallel: bool,
) -> tuple[Marginals, Fitted | None]:
    """Smooth with each reading pulling on the path with force precision · residual + push.

    `last` is the previous sweep's result and `comparison` the readings against it. Only the
    posterior linearisation uses them, and only it has a linear model to refit the readings by.
    """
    if linearize == "filter":
        filtered = filter_with_sites(system, precision, push)
        return backward(filtered.predicted, filtered.links, parallel, system.space), None

    force = precision * comparison.residual + push
    to_watched, rows = linear.linearize(system, last, comparison, precision, force)
    change = smooth_rows(linear.prior_change(system, last), rows, system.watched, parallel)
    path = Marginals(system.space.plus(last.mean, change.mean), change.factor)
    return path, linear.refit(comparison, to_watched, change)


def smooth_rows(prior: Marginals, rows: LinearRows, watched: int, parallel: bool) -> Marginals:
    """The smoothed marginals of a linear model, whose readings bear on `watched` states."""

    def both_passes(prior: Marginals, rows: LinearRows) -> Marginals:
        return backward(*linear.filter_rows(prior, rows, parallel, watched), parallel)

    if parallel or not has_kernels(prior.mean.dtype):
        return both_passes(prior, rows)
    in_kernel = partial(smooth_in_one_kernel, both_passes, watched)
    return by_states(both_passes, in_kernel, len(prior.mean), prior, rows)


def lanes_of_sweep(system: System, linearize: str, parallel: bool) -> int:
    """How many runs a GPU should take through `sweep` at a time."""
    mean, linear = system.prior.mean, linearize == "posterior" and system.lasting is None
    in_kernel = linear and not parallel and len(mean) <= ENTRYWISE_SIDE and has_kernels(mean.dtype)
    return max(system.lanes // _NARROWER, 128) if in_kernel else system.lanes


def filter_with_sites(
    system: System, precision: Float[Array, "time sensor"], push: Float[Array, "time sensor"]
) -> Filtered:
    return forward(
        system,
        lambda innovations, _, given: (given[0], given[0] * innovations.residual + given[1]),
        (precision, push),
    )
