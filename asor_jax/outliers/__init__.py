"""From residuals to weights, one method a file. Nothing here knows of filters."""
