"""An outlier-robust, differentiable trajectory smoother for JAX."""
