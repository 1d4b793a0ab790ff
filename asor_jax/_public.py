"""The names that `asor_jax` exports."""

from . import models
from .batch import smooth_batch
from .fit import Fit, fit
from .gaussian.repair import nearest_positive_definite
from .gaussian.sigma_points import Cubature, Unscented
from .influence import kl_divergence, posterior_influence
from .losses import held_out_loss, log_likelihood, path_loss
from .metrics import nees, rmse
from .model import Model
from .outliers.adaptive import Adaptive
from .outliers.asor import ASOR
from .outliers.gaussian import Gaussian
from .outliers.huber import Huber
from .outliers.method import Method, Residuals, Weights, hyperparameter
from .outliers.ror import ROR
from .outliers.sor import SOR
from .outliers.student_t import StudentT
from .posterior import Posterior
from .smoother import smooth
from .study import Study, ideal_smoother, monte_carlo

__all__ = [
    "ASOR",
    "ROR",
    "SOR",
    "Adaptive",
    "Cubature",
    "Fit",
    "Gaussian",
    "Huber",
    "Method",
    "Model",
    "Posterior",
    "Residuals",
    "StudentT",
    "Study",
    "Unscented",
    "Weights",
    "fit",
    "held_out_loss",
    "hyperparameter",
    "ideal_smoother",
    "kl_divergence",
    "log_likelihood",
    "models",
    "monte_carlo",
    "nearest_positive_definite",
    "nees",
    "path_loss",
    "posterior_influence",
    "rmse",
    "smooth",
    "smooth_batch",
]
