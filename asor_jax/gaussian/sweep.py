"""One forward and one backward pass, under either linearisation."""

from jax import lax
from jaxtyping import Array, Float

from asor_jax.backend import fused
from asor_jax.gaussian import linear
from asor_jax.gaussian.backward import backward
from asor_jax.gaussian.forward import forward
from asor_jax.gaussian.parallel import forward_parallel
from asor_jax.gaussian.system import Comparison, Marginals, System


def sweep(
    system: System,
    last: Marginals,
    comparison: Comparison,
    precision: Float[Array, "time sensor"],
    push: Float[Array, "time sensor"],
    linearize: str,
    parallel: bool,
) -> Marginals:
    """Smooth with each reading pulling on the path with force precision · residual + push.

    `last` is the previous sweep's result and `comparison` the readings against it. Only the
    posterior linearisation uses them.
    """
    if linearize == "filter":
        filtered = forward(
            system,
            lambda innovations, _, given: (given[0], given[0] * innovations.residual + given[1]),
            (precision, push),
        )
        return backward(filtered.predicted, filtered.links, parallel)

    force = precision * comparison.residual + push
    prior, rows = linear.linearize(system, last, comparison.predicted, precision, force)
    if parallel:
        predicted, links = forward_parallel(prior, rows)
    else:
        predicted, links = fused(lambda: lax.scan(linear.step, prior, rows)[1])
    change = backward(predicted, links, parallel)
    return Marginals(last.mean + change.mean, change.factor)
