"""An outlier-robust, differentiable trajectory smoother for JAX. Start at `smooth`."""

import importlib
import sys
import types
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from asor_jax._public import *  # noqa: F403


class _Package(types.ModuleType):
    """Imports JAX at first use rather than with the package, so `asor-jax --help` is instant."""

    def __getattr__(self, name: str) -> Any:
        if name in ("logs", "plot"):  # these need extras
            return importlib.import_module(f"{__name__}.{name}")
        if not name.startswith("_") or name == "__all__":
            public = importlib.import_module(f"{__name__}._public")
            vars(self).update({key: vars(public)[key] for key in [*public.__all__, "__all__"]})
        if name in vars(self):
            return vars(self)[name]
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __setattr__(self, name: str, value: Any) -> None:
        # Importing the folder fit must not hide the function `fit`.
        if not (name == "fit" and isinstance(value, types.ModuleType)):
            super().__setattr__(name, value)

    def __dir__(self) -> list[str]:
        return sorted(self.__all__)


class _Moved(types.ModuleType):
    """A pickled model that was fitted in layout 1 may look for `asor_jax.parameters.ScaledCov`."""

    def __getattr__(self, name: str) -> Any:
        if name != "ScaledCov":
            raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")
        return importlib.import_module(f"{__name__}.fit.parameters").ScaledCov


__version__ = "0.1.0"
sys.modules[__name__].__class__ = _Package
sys.modules[f"{__name__}.parameters"] = _Moved(f"{__name__}.parameters")
