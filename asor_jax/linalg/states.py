"""Sums and differences of states, some of which may be angles or rotations.

A Gaussian over such states is mean ⊕ d, for a normal d. For a rotation, R ⊕ d is R · exp(d), so d
and its covariance are in the body's frame. For any other state ⊕ is the plain sum.
"""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from asor_jax.linalg.dense import safe_sqrt, triangularize, wrap
from asor_jax.linalg.rotations import Vector, exp, inverse_right_jacobian, log, right_jacobian

States = Float[Array, "*batch state"]
Columns = Float[Array, "state column"]

# An angle with a larger standard deviation is *wide*: no one Gaussian describes it well.
WIDE = math.pi / 4


class Space(eqx.Module):
    """Which states are angles, and where the rotations begin. Any further states are plain."""

    angular: Bool[Array, " state"] | None = None
    rotations: tuple[int, ...] = eqx.field(default=(), static=True)

    @classmethod
    def of(cls, model: Any) -> "Space":
        return cls(model.angular_state, model.rotations)

    @property
    def flat(self) -> bool:
        return self.angular is None and not self.rotations

    def wrap(self, states: States) -> States:
        """The same states, with no angle and no rotation beyond a half turn."""
        return self._rotated(self.wrap_angles(states), lambda x: log(exp(x)), states)

    def wrap_angles(self, states: States) -> States:
        """Enough inside a loop, where `plus` keeps the rotations in bounds."""
        return states if self.angular is None else wrap(states, self._angles(states.shape[-1]))

    def plus(self, states: States, change: States) -> States:
        """states ⊕ change. Like an angle, a rotation runs on past a half turn, by up to 60°: a
        fixed point whose numbers jumped there would have no derivative."""
        return self._rotated(
            states + change, lambda x, d: log(exp(x).times(exp(d)), -0.5), states, change
        )

    def minus(self, states: States, origin: States) -> States:
        """The shortest d with origin ⊕ d = states."""
        gap = self.wrap_angles(states - origin)
        return self._rotated(gap, lambda x, o: log(exp(o).inverse.times(exp(x))), states, origin)

    def toward(self, states: States, goal: States, share: Float[Array, "*#batch 1"]) -> States:
        """That share of the shortest way from the states to the goal."""
        back = share * self.minus(states, goal)
        return self.plus(states, -back) if self.rotations else states - back

    def carry(self, change: Float[Array, " state"], columns: Columns) -> Columns:
        """Small steps e, as x ⊕ change sees them: x ⊕ (change + e) ≈ x ⊕ change ⊕ result."""
        return self._by_columns(right_jacobian, change, columns)

    def carry_back(self, change: Float[Array, " state"], columns: Columns) -> Columns:
        """The inverse of `carry`."""
        return self._by_columns(inverse_right_jacobian, change, columns)

    def carry_factor(self, change: Float[Array, " state"], factor: Columns) -> Columns:
        """`carry` for a lower triangular factor. Turning three of its columns keeps it one."""
        factor = self.carry(change, factor)
        for first in self.rotations:
            turned = triangularize(factor[first:, first : first + 3], 3)[0]
            turned = jnp.pad(turned, ((first, 0), (0, 0)))
            factor = jnp.hstack([factor[:, :first], turned, factor[:, first + 3 :]])
        return factor

    def turning(self, n: int) -> Bool[Array, " state"]:
        """The states that are angles or parts of a rotation."""
        parts = jnp.asarray(np.isin(np.arange(n), np.add.outer(self.rotations, range(3))))
        return parts if self.angular is None else parts | self._angles(n)

    def turn(self, change: States) -> Float[Array, "*batch"]:
        """The largest angle by which a change turns any angle or rotation."""
        squares = change**2
        each = [squares[..., first : first + 3].sum(-1) for first in self.rotations]
        if self.angular is not None:
            each.append(jnp.where(self._angles(change.shape[-1]), squares, 0).max(-1))
        return safe_sqrt(jnp.stack(each).max(0))

    def _angles(self, n: int) -> Bool[Array, " state"]:
        assert self.angular is not None
        more = n - self.angular.shape[-1]
        return jnp.pad(self.angular, (0, more)) if more else self.angular

    def _by_columns(self, jacobian: Callable, change: States, columns: Columns) -> Columns:
        return (
            self._rotated(columns.T, jacobian, change, columns.T).T if self.rotations else columns
        )

    def _rotated(self, plain: States, function: Callable[..., Vector], *given: States) -> States:
        """`plain`, with `function` of each rotation's part of the `given` in its place."""
        for first in self.rotations:
            part = function(*(states[..., first : first + 3] for states in given))
            plain = jnp.concatenate([plain[..., :first], part, plain[..., first + 3 :]], -1)
        return plain


PLAIN = Space()
