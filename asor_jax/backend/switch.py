"""Which shortcuts are taken. It is asked while a program is traced, not when it runs."""

import functools
import os
from importlib.util import find_spec

import jax

_VARIABLE = "ASOR_JAX_SHORTCUTS"


def shortcuts_on() -> bool:
    return _setting() != "0"


def as_on_accelerator() -> bool:
    """Whether every device is to run the forms that suit a GPU, as in the tests."""
    return _setting() == "gpu"


def cpu_shortcuts_on() -> bool:
    return _setting() == "1" and jax.default_backend() == "cpu"


def accelerator_in_reach() -> bool:
    """Whether a program may be compiled for one. If not, its forms are not even traced."""
    return shortcuts_on() and (jax.default_backend() != "cpu" or _has_plugin())


def _setting() -> str:
    value = os.environ.get(_VARIABLE) or "1"
    if value not in ("0", "1", "gpu"):
        raise ValueError(
            f"{_VARIABLE} must be 0 (plain JAX), 1 (the default) or gpu (a GPU's forms on any "
            f"device), got {value!r}."
        )
    return value


@functools.cache
def _has_plugin() -> bool:
    return find_spec("jax_plugins") is not None
