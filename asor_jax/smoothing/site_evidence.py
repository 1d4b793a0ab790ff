"""The readings' part of expectation propagation's log-evidence (docs/derivation.md)."""

import math

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from asor_jax.kalman.system import Comparison, Fitted, linear_share
from asor_jax.outliers.mixture import fitted_log_density
from asor_jax.smoothing.weighing import Site, leave_out

LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2


def site_corrections(
    counted: Bool[Array, "time sensor"],
    comparison: Comparison,
    fitted: Fitted,
    site: Site,
    robust: bool,
) -> Float[Array, ""]:
    """Σᵢ ln E[p(yᵢ | x)] − ln E[siteᵢ], both averaged over the prediction without reading i.

    Added to a sweep's `log_gain`, it exchanges each Gaussian site for the reading's true density.
    That is Gaussian, and if `robust` it is mixed with Cauchy outliers. A reading that is not
    `counted` has its site taken out, and nothing put in its place.
    """
    precision, push = site.whitened(comparison.noise_std)
    share = linear_share(precision, comparison.unexplained)
    cavity = leave_out(comparison, fitted, site)
    variance = cavity.variance / comparison.noise_std**2
    error, explained = cavity.residual / comparison.noise_std, variance - comparison.unexplained
    # The site's own average over the cavity, for a site that is 1 at the comparison.
    precision, force = share * precision, share * (precision * comparison.residual + push)
    moved, left = comparison.residual - fitted.residual, precision * fitted.residual + share * push
    own = force * moved - (precision * moved**2 + explained * left**2) / 2
    own -= jnp.log1p(precision * explained) / 2
    if robust:
        density = fitted_log_density(error**2 / (1 + variance), counted, comparison.outlier_odds)
        each = density - jnp.log1p(variance) / 2 - own
    else:
        each = (jnp.log(share) - share * comparison.residual**2) / 2 - LOG_ROOT_TWO_PI
    without = jnp.where(site.precision > 0, -own, 0)
    return jnp.where(counted, each - jnp.log(comparison.noise_std), without).sum()
