"""Scalar kernels: plain Python that runs as it is, and that numba compiles when it is installed.

Code in this folder keeps to what numba accepts: floats, tuples, module constants and other functions marked
with ``jit.kernel``. It never divides by zero or overflows ``exp``, since plain Python would raise. The exception is
code in ``lanes``, which numpy runs, and whose callers silence it.
"""
