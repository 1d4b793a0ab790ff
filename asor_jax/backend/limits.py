"""The sizes at which XLA's CPU compiler changes its ways. No kernel can call a library."""

# A sum over this many entries goes to a library.
LIBRARY_SUM = 4096
# So does a product of two matrices with a side this long.
LIBRARY_SIDE = 8
# A longer sum is split into stages, which are slower than a product of matrix and vector.
SHORT_SUM = 32
# Past this many entries, a matrix should meet all its vectors at once and on every core.
LARGE_MATRIX = 16_384
