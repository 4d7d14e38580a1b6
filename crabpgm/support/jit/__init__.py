"""Just-in-time compilation with numba: the only folder that touches numba's internals.

Look here first after a numba upgrade. Other code uses the decorators of `decorators`, and the SIMD
operations of `float32x16` and `float64x4`.
"""
