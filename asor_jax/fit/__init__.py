"""Learning a model's numbers from recordings."""

from asor_jax.fit.descent import Fit, fit

__all__ = ["Fit", "fit"]
