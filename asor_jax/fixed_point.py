"""Iterate to convergence, and differentiate the result."""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

State = TypeVar("State")


class Progress(NamedTuple, Generic[State]):
    state: State
    iterations: Int[Array, ""]
    change: Float[Array, ""]  # how far the last step moved


def repeat(
    unfinished: Callable[[State], Array],
    step: Callable[[State], State],
    start: State,
    limit: int,
    unrolled: bool,
) -> State:
    """A `lax.while_loop` that ends within `limit` steps; if `unrolled`, one with a gradient.

    The unrolled form stores one state a step, and recomputes the rest on the way back.
    """
    if not unrolled:
        return lax.while_loop(unfinished, step, start)

    @jax.checkpoint
    def maybe_step(state: State, _: None) -> tuple[State, None]:
        active = unfinished(state)
        # One predicate for a whole batch keeps this a branch under vmap, so finished work is free.
        stepped = lax.cond(eqxi.unvmap_any(active), step, lambda same: same, state)
        return jax.tree.map(lambda new, old: jnp.where(active, new, old), stepped, state), None

    return lax.scan(maybe_step, start, length=limit)[0]


def fixed_point(
    start: Callable[[], tuple[State, Float[Array, ""]]],
    step: Callable[[State], State],
    distance: Callable[[State, State], Float[Array, ""]],
    tol: Float[Array, ""],
    max_iters: int,
    unrolled: bool,
) -> Progress[State]:
    """Apply `step` until it moves less than `tol`. `start` counts as the first iteration.

    `start` returns the first state and how far it may be from the end. Derivatives reach whatever
    the functions close over: through every step if `unrolled`, and otherwise by the implicit
    function theorem, which needs the last state alone.
    """
    first = eqx.filter_closure_convert(start)
    step = eqx.filter_closure_convert(step, jax.eval_shape(first)[0])
    implicit = not unrolled and max_iters > 1
    run_first, run_step = _without_gradient((first, step)) if implicit else (first, step)

    def advance(progress: Progress[State]) -> Progress[State]:
        state = run_step(progress.state)
        change = lax.stop_gradient(distance(state, progress.state))
        return Progress(state, progress.iterations + 1, change)

    state, change = run_first()
    progress = Progress(state, jnp.ones((), jnp.int32), change)
    if max_iters > 1:
        progress = repeat(
            lambda progress: (progress.change >= tol) & (progress.iterations < max_iters),
            advance,
            progress,
            max_iters - 1,
            unrolled,
        )
    if implicit:
        return progress._replace(state=_as_fixed_point(step, progress.state, tol, max_iters))
    return progress


@eqx.filter_custom_jvp
def _as_fixed_point(step: Callable, state: PyTree, tol: Float[Array, ""], max_terms: int) -> PyTree:
    """`state` itself, with the derivative that it has as a solution of state = step(state)."""
    return state


@_as_fixed_point.def_jvp
def _as_fixed_point_jvp(primals: tuple, tangents: tuple) -> tuple[PyTree, PyTree]:
    step, _, tol, max_terms = primals
    state = _as_fixed_point(*primals)
    _, direct = eqx.filter_jvp(lambda step: step(state), (step,), tangents[:1])
    direct = jax.tree.map(
        lambda leaf, change: jnp.zeros_like(leaf) if change is None else change, state, direct
    )
    # JAX transposes the solve only if every leaf depends on the tangents, if only by a factor of 0.
    zero = 0 * sum(leaf.ravel()[:1].sum() for leaf in jax.tree.leaves(direct))
    direct = jax.tree.map(lambda change: change + zero, direct)
    _, jacobian = jax.linearize(step, state)

    def series(operator: Callable, target: PyTree) -> PyTree:
        return _neumann_series(operator, target, tol, max_terms)

    return state, lax.custom_linear_solve(
        lambda change: _subtract(change, jacobian(change)), direct, series, series
    )


def _without_gradient(tree: PyTree) -> PyTree:
    arrays, rest = eqx.partition(tree, eqx.is_array)
    return eqx.combine(lax.stop_gradient(arrays), rest)


def _neumann_series(
    operator: Callable[[PyTree], PyTree], target: PyTree, tol: Float[Array, ""], max_terms: int
) -> PyTree:
    """Solve (I − J) x = target as target + J·target + J²·target + …

    The series converges wherever the iteration itself does, and as fast. Elsewhere it may grow,
    so the sum returned is the one up to the smallest term.
    """
    tol = jnp.maximum(tol, 4 * jnp.finfo(tol.dtype).eps)

    def sizes(tree: PyTree) -> Array:
        return jnp.stack([jnp.abs(leaf).max(initial=0) for leaf in jax.tree.leaves(tree)])

    def unfinished(carry: tuple) -> Array:
        count, term, total, _, least = carry
        # Leaf by leaf, as each has its own units.
        return (
            (count < max_terms)
            & (sizes(term) > tol * sizes(total)).any()
            & (sizes(term).max() < 1e6 * least)
        )

    def add_term(carry: tuple) -> tuple:
        count, term, total, best, least = carry
        term = _subtract(term, operator(term))
        total = jax.tree.map(jnp.add, total, term)
        size = sizes(term).max()
        better = size <= least
        best = jax.tree.map(lambda new, old: jnp.where(better, new, old), total, best)
        return count + 1, term, total, best, jnp.where(better, size, least)

    carry = (0, target, target, target, jnp.full_like(sizes(target)[0], jnp.inf))
    return lax.while_loop(unfinished, add_term, carry)[3]


def _subtract(a: PyTree, b: PyTree) -> PyTree:
    return jax.tree.map(jnp.subtract, a, b)
