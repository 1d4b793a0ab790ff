"""The derivative of a fixed point, by the implicit function theorem.

If x = step(p, x), then dx = ∂p·dp + ∂x·dx. The pair (dp, dx) thus solves one linear system, whose
transpose JAX can derive, and a single linearisation of the step serves every term of its solution.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from asor_jax.backend import own_promotion
from asor_jax.backend.meshes import on_mesh, steady, vary, varying_axes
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
@own_promotion()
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

    apart = on_mesh()
    if apart:
        # A parameter that devices share has its derivative summed over them. That must stay out of
        # the series, which each device ends in its own time.
        _, direct = jax.jvp(lambda free: advance(_Pair(free, state)), (free,), (changes,))
        zero = _zero_from(direct)
        given = _Pair(None, jax.tree.map(lambda leaf: leaf + zero, direct))
        _, push = jax.linearize(lambda pair: step(pair.state), _Pair(None, state))
        tol = vary(tol, varying_axes(state))  # as `custom_linear_solve` will, after tracing
    else:
        zero = _zero_from(changes)
        given = _Pair(changes, jax.tree.map(lambda leaf: jnp.full_like(leaf, zero), state))
        _, push = jax.linearize(advance, _Pair(free, state))

    def system(pair: _Pair) -> _Pair:
        return _Pair(pair.parameters, jax.tree.map(jnp.subtract, pair.state, push(pair)))

    def forward(_: Callable, target: _Pair) -> _Pair:
        def term(last: _Pair) -> _Pair:
            return _Pair(jax.tree.map(jnp.zeros_like, last.parameters), push(last))

        return _series(term, target, lambda pair: pair.state, tol, max_terms)

    def backward(_: Callable, target: _Pair) -> _Pair:
        def term(last: _Pair) -> _Pair:
            return jax.linear_transpose(push, last)(last.state)[0]

        return _series(
            term, target, lambda pair: pair.state if apart else pair.parameters, tol, max_terms
        )

    return state, lax.custom_linear_solve(system, given, forward, backward).state


def _zero_from(tangents: PyTree) -> Float[Array, ""]:
    """JAX transposes a solve only if every leaf depends on the tangents, if by a factor of 0."""
    return 0 * jnp.asarray(sum(leaf.ravel()[:1].sum() for leaf in jax.tree.leaves(tangents)))


@eqx.filter_custom_vjp
def as_fixed_point_in_reverse(
    step: Callable, state: PyTree, tol: Float[Array, ""], max_terms: int
) -> PyTree:
    """Likewise, for a step that holds a `custom_vjp`, whose linearisation `vmap` cannot map."""
    return state


@as_fixed_point_in_reverse.def_fwd
def _in_reverse_forward(_: PyTree, step: Callable, state: PyTree, *__: Any) -> tuple[PyTree, None]:
    return state, None


@as_fixed_point_in_reverse.def_bwd
@own_promotion()
def _in_reverse_backward(
    _: None,
    pulled: PyTree,
    perturbed: PyTree,
    step: Callable,
    state: PyTree,
    tol: Float[Array, ""],
    max_terms: int,
) -> PyTree:
    def filled(leaf: Array, given: Array | None) -> Array:
        return jnp.zeros_like(leaf) if given is None else given

    free, fixed = eqx.partition(step, perturbed)
    _, by_state = jax.vjp(step, state)
    total = _series(
        lambda last: _Pair(None, *by_state(last.state)),
        _Pair(None, jax.tree.map(filled, state, pulled)),
        lambda pair: pair.state,
        tol,
        max_terms,
    )
    _, by_parameters = jax.vjp(lambda free: eqx.combine(free, fixed)(state), free)
    return by_parameters(total.state)[0]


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
    return lax.while_loop(lambda last: ~last.finished, *steady(add_term, start)).best
