"""The smoother: Algorithm 1, its first sweep, its fixed point and the derivative of that."""
