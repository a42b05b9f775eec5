"""What compiled loops share: the numba decorator, SIMD tiles, small solves and noise."""
