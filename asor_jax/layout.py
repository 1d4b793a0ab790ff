"""Room in a calibrated model for numbers that older files lack (docs/fitting.md).

A saved model is a bare sequence of arrays, and is loaded into what `calibrate` returns today. So
that result must keep its count of arrays for ever. What `calibrate` has learned since layout 2 is
therefore appended to one array that it always had, `errors.typical`. `Model` and `SensorErrors`
show those numbers under their own names, so no other code needs to know.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from asor_jax.calibrated import blank_calibration
from asor_jax.checks import is_traced

Module = TypeVar("Module", bound=eqx.Module)


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True, eq=False)
class Appended:
    """One array: each entry of `neutral`, flattened, one after the other."""

    numbers: Float[Array, "*run entry"]
    shape: tuple[int, ...]  # of `typical`
    groups: tuple[int, ...]  # each sensor's
    names: frozenset[str]  # the entries that are in use, and the sizes that the user gave
    blocks: tuple[int, ...] = ()  # that of each of Q's noises, if they were learned apart

    @property
    def neutral(self) -> dict[str, Any]:
        """The entries in their stored order, with values that give an older file its meaning."""
        return {
            "typical": np.ones(self.shape),
            "repeats": np.zeros(()),
            "spread": np.zeros(()),
            "time": np.ones(()),
            "calibration": blank_calibration(
                len(self.groups), max(self.groups) + 1, len(set(self.blocks))
            ),
        }

    @property
    def size(self) -> int:
        return sum(leaf.size for leaf in jax.tree.leaves(self.neutral))

    @classmethod
    def of(
        cls,
        groups: tuple[int, ...],
        names: frozenset[str],
        blocks: tuple[int, ...] = (),
        **entries: Any,
    ) -> "Appended":
        typical = entries["typical"]
        form = cls(typical, typical.shape, groups, names | frozenset(entries), blocks)
        leaves = jax.tree.leaves([*(form.neutral | entries).values()])
        parts = [jnp.ravel(jnp.asarray(leaf, typical.dtype)) for leaf in leaves]
        return replace(form, numbers=jnp.concatenate(parts))

    def get(self, name: str) -> Any:
        """An entry; None for one that is not in use."""
        numbers, neutral = self.numbers, self.neutral
        if name not in self.names:
            return None
        if not eqx.is_array(numbers) or numbers.shape[-1:] != (self.size,):
            return numbers  # JAX also fills trees with shapes, axes and flags.
        before = [*neutral.values()][: [*neutral].index(name)]
        end = sum(leaf.size for leaf in jax.tree.leaves(before))

        def take(like: np.ndarray) -> Array:
            nonlocal end
            end += like.size
            return numbers[..., end - like.size : end].reshape((*numbers.shape[:-1], *like.shape))

        with jax.ensure_compile_time_eval():
            return jax.tree.map(take, neutral[name])

    def tree_flatten(self) -> tuple[tuple[Any], tuple]:
        return (self.numbers,), (self.shape, self.groups, self.names, self.blocks)

    @classmethod
    def tree_unflatten(cls, form: tuple, leaves: tuple[Any]) -> "Appended":
        return cls(leaves[0], *form).completed()

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        vars(self).update(numbers=self.completed().numbers)

    def completed(self) -> "Appended":
        """With the neutral entries that an older file lacks. One of layout 2 has `typical` alone,
        one of layout 4 all but the `block_scales`, and one of layout 3 no `gain` or `excess`."""
        numbers = self.numbers
        if not isinstance(numbers, jax.Array) or is_traced(numbers) or numbers.dtype.kind != "f":
            return self
        if numbers.shape[-1:] == (size := self.size,):
            return self
        neutral = np.concatenate([*map(np.ravel, jax.tree.leaves([*self.neutral.values()]))])
        fourth = size - len(set(self.blocks))
        for stored in (fourth,), (fourth - (max(self.groups) + 1) - 1,), self.shape:
            runs = numbers.shape[: numbers.ndim - len(stored)]
            if numbers.shape == (*runs, *stored):
                more = np.tile(neutral[math.prod(stored) :].astype(numbers.dtype), (*runs, 1))
                with jax.ensure_compile_time_eval():
                    whole = jnp.concatenate([numbers.reshape(*runs, -1), more], -1)
                return replace(self, numbers=whole)
        return self


def appended(errors: Any) -> Appended | None:
    """What a `SensorErrors` holds in place of `typical`, if `calibrate` made it."""
    held = getattr(errors, "__dict__", {}).get("typical")
    return held if isinstance(held, Appended) else None


def unchecked(kind: type[Module], fields: dict[str, Any]) -> Module:
    """A module with these fields, made without its constructor."""
    module = object.__new__(kind)
    vars(module).update(fields)
    return module
