"""One weighted Gaussian sweep, in square-root form. It knows nothing of outliers."""
