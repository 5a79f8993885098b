"""The elementary functions under the kernels. ``vector_math`` holds their compiled forms."""

import math
from typing import Any

INV_SQRT_2PI = 1.0 / math.sqrt(2.0 * math.pi)
SCRATCH_SIZE = 208  # at least the 173 slots that `nodes` lays out
Work = list[float]  # the working space; compiled, it is a pointer to the stack
_MINUS_SQRT_HALF = -math.sqrt(0.5)


def gaussian(x: float) -> float:
    """exp(-x^2 / 2)."""
    return math.exp(-0.5 * x * x)


def normal_cdf(x: float) -> float:
    return 0.5 * math.erfc(_MINUS_SQRT_HALF * x)


def logistic_parts(t: float) -> tuple[float, float]:
    """1 / (1 + exp(-t)) and ln(1 + exp(-|t|)), for any t."""
    small = math.exp(-abs(t))
    return (1.0 if t > 0.0 else small) / (1.0 + small), math.log1p(small)


def scratch() -> Work:
    """``SCRATCH_SIZE`` floats of working space, of undefined content, valid until the caller returns."""
    return [0.0] * SCRATCH_SIZE


def entry(table: Any, index: int) -> float:
    """``table[index]`` as a Python float, whose arithmetic is much faster than a numpy scalar's."""
    return table.item(index)
