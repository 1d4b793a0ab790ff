"""Whether shortcuts are taken. It is asked while a program is traced, not when it runs."""

import os

import jax

_VARIABLE = "ASOR_JAX_SHORTCUTS"


def shortcuts_on() -> bool:
    value = os.environ.get(_VARIABLE) or "1"
    if value not in ("0", "1"):
        raise ValueError(f"{_VARIABLE} must be 0 (plain JAX) or 1 (the default), got {value!r}.")
    return value == "1"


def cpu_shortcuts_on() -> bool:
    return shortcuts_on() and jax.default_backend() == "cpu"
