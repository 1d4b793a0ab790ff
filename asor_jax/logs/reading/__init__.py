"""From files to arrays. Nothing here imports JAX."""
