"""The derivative of a fixed point, by the implicit function theorem.

If x = step(p, x), then dx = ∂p·dp + ∂x·dx. The pair (dp, dx) thus solves one linear system, whose
transpose JAX can derive, and a single linearisation of the step serves every term of its solution.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from asor_jax.smoothing.trees import choose

# The terms that a parameter's effect may take to arrive, by way of a method's own state.
_LONGEST_DELAY = 5
# The least and the most that a term is expected to be of the one before it.
_RATES = 0.25, 0.9


class _Pair(NamedTuple):
    parameters: PyTree
    state: PyTree


@eqx.filter_custom_jvp
def as_fixed_point(step: Callable, state: PyTree, tol: Float[Array, ""], max_terms: int) -> PyTree:
    """`state` itself, with the derivative that it has as a solution of state = step(state)."""
    return state


@as_fixed_point.def_jvp
def _as_fixed_point_jvp(primals: tuple, tangents: tuple) -> tuple[PyTree, PyTree]:
    step, _, tol, max_terms = primals
    state = as_fixed_point(*primals)
    leaves, structure = jax.tree.flatten(step)
    changes = structure.flatten_up_to(tangents[0])  # type: ignore[attr-defined]
    if not jax.tree.leaves(changes):
        return state, jax.tree.map(jnp.zeros_like, state)
    free, fixed = eqx.partition(leaves, [change is not None for change in changes])

    def advance(pair: _Pair) -> PyTree:
        return jax.tree.unflatten(structure, eqx.combine(pair.parameters, fixed))(pair.state)

    _, push = jax.linearize(advance, _Pair(free, state))
    # JAX transposes the solve only if every leaf depends on the tangents, if only by a factor of 0.
    zero = 0 * sum(leaf.ravel()[:1].sum() for leaf in jax.tree.leaves(changes))
    given = _Pair(changes, jax.tree.map(lambda leaf: jnp.full_like(leaf, zero), state))

    def system(pair: _Pair) -> _Pair:
        return _Pair(pair.parameters, jax.tree.map(jnp.subtract, pair.state, push(pair)))

    def forward(_: Callable, target: _Pair) -> _Pair:
        def term(last: _Pair) -> _Pair:
            return _Pair(jax.tree.map(jnp.zeros_like, free), push(last))

        return _series(term, target, lambda pair: pair.state, tol, max_terms)

    def backward(_: Callable, target: _Pair) -> _Pair:
        def term(last: _Pair) -> _Pair:
            return jax.linear_transpose(push, last)(last.state)[0]

        return _series(term, target, lambda pair: pair.parameters, tol, max_terms)

    return state, lax.custom_linear_solve(system, given, forward, backward).state


class _Sum(NamedTuple):
    terms: Int[Array, ""]
    term: _Pair
    change: Float[Array, " leaf"]  # the size of its wanted part
    total: _Pair
    best: _Pair  # the total up to the smallest term
    least: Float[Array, ""]  # that term's size
    finished: Bool[Array, ""]


def _series(
    next_term: Callable[[_Pair], _Pair],
    first: _Pair,
    wanted: Callable[[_Pair], PyTree],
    tol: Float[Array, ""],
    max_terms: int,
) -> _Pair:
    """Solve (I − J) x = first as first + J·first + J²·first + …, until the wanted part settles.

    This Neumann series converges wherever the iteration itself does, and as fast. Elsewhere it may
    grow, so the sum returned is the one up to the smallest term.
    """
    tol, tiny = jnp.maximum(tol, 4 * jnp.finfo(tol.dtype).eps), jnp.finfo(tol.dtype).tiny

    def sizes(tree: PyTree) -> Float[Array, " leaf"]:
        return jnp.stack([jnp.abs(leaf).max(initial=0) for leaf in jax.tree.leaves(tree)])

    def add_term(last: _Sum) -> _Sum:
        terms, term = last.terms + 1, next_term(last.term)
        total = jax.tree.map(jnp.add, last.total, term)
        # Leaf by leaf, as each has its own units.
        change, reached = sizes(wanted(term)), sizes(wanted(total))
        rate = jnp.clip(change / (last.change + tiny), *_RATES)
        to_come = change * rate / (1 - rate)
        settled = jnp.where(reached > 0, to_come <= tol * reached, terms >= _LONGEST_DELAY).all()
        size = sizes(term.state).max().astype(tol.dtype)
        better = ~(size > last.least) | settled  # so that a NaN is kept, and shows
        finished = settled | ~(size < 1e6 * last.least) | (terms >= max_terms)
        best, least = choose(better, (total, size), (last.best, last.least))
        return _Sum(terms, term, change, total, best, least, finished)

    nothing, endless = jnp.zeros_like(sizes(wanted(first))), jnp.full_like(tol, jnp.inf)
    start = _Sum(jnp.int32(0), first, nothing, first, first, endless, jnp.array(False))
    return lax.while_loop(lambda last: ~last.finished, add_term, start).best
