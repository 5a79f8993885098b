"""Branch-free forms of the ``primitives`` for numba, which LLVM turns into vector instructions.

A call to the C library would stop a loop from vectorising. The polynomials are near-minimax fits made in
60-digit arithmetic, each good to 1e-16 relative. They are written out in pairs (Estrin's scheme) to keep the
chain of dependent operations short.
"""

import math
from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, overload, register_jitable, type_callable

from qlext.formulas._kernels import primitives
from qlext.formulas._kernels.jit import options

_INLINE = options()
_ROUNDER = 1.5 * 2.0**52  # adding this leaves the nearest integer in the low bits


@intrinsic
def _power_of_two(context, rounded):  # type: ignore[no-untyped-def]
    """2^k, given k + _ROUNDER."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        word = ir.IntType(64)
        exponent = builder.add(builder.bitcast(arguments[0], word), word(1023))
        return builder.bitcast(builder.shl(exponent, word(52)), ir.DoubleType())

    return numba.float64(numba.float64), generate


@register_jitable(**_INLINE)
def _exp(x: float) -> float:
    """exp(x) for x <= 700."""
    rounded = x * 1.4426950408889634 + _ROUNDER
    k = rounded - _ROUNDER
    r = (x - k * 0.6931471803691238) - k * 1.9082149292705877e-10
    r2 = r * r
    r4 = r2 * r2
    low = (0.5000000000000019 + 0.1666666666666668 * r) * r2 + r
    middle = (0.04166666666648799 + 0.008333333333319592 * r) + (
        0.0013888888952343797 + 0.00019841269890069431 * r
    ) * r2
    high = (2.4801485451264055e-05 + 2.7557240894691074e-06 * r) + (
        2.76326511328741e-07 + 2.5110046444457486e-08 * r
    ) * r2
    value = (1.0 + (low + (middle + high * r4) * r4)) * _power_of_two(rounded)
    return value if x > -700.0 else 0.0


@register_jitable(**_INLINE)
def exp(x: float) -> float:
    return _exp(x) if x < 700.0 else x * math.inf


def _gaussian(x: float) -> float:
    return _exp(-0.5 * x * x)


def _normal_cdf(x: float) -> float:
    a = min(abs(x), 40.0)
    a2 = a * a
    a4 = a2 * a2
    top = (0.5 + 0.7744915792710176 * a) + (0.5934728756941805 + 0.28891043691264023 * a) * a2
    top += a4 * (
        (0.09750402672211374 + 0.023560829139506523 * a)
        + (0.004075773593991725 + 0.000488382699030908 * a) * a2
        + (3.706093774729073e-05 + 1.3765996667801387e-06 * a) * a4
    )
    bottom = (1.0 + 2.3468677193448944 * a) + (2.5594752709005233 + 1.7125143368254843 * a) * a2
    bottom += a4 * (
        (0.7808356740267423 + 0.25443699187548985 * a)
        + (0.060275533554654946 + 0.010309347315013623 * a) * a2
        + (0.0012276445060760064 + 9.289799443960498e-05 * a + 3.4506236476087244e-06 * a2) * a4
    )
    tail = _exp(-0.5 * a2) * (top / bottom)
    return tail if x < 0.0 else 1.0 - tail


def _logistic_parts(t: float) -> tuple[float, float]:
    small = _exp(-abs(t))
    # ln(1 + small) = 2 atanh(z), less ln 2 where that makes z smaller
    halved = small > 0.41421356237309503
    z = (small - 1.0 if halved else small) / (small + (3.0 if halved else 2.0))
    w = z * z
    w2 = w * w
    series = (2.0 + 0.6666666666666765 * w) + (0.3999999999930194 + 0.2857142876073187 * w) * w2
    series += ((0.22222197047088985 + 0.18183632204378253 * w) + (0.153125141119238 + 0.14809857144897 * w) * w2) * (
        w2 * w2
    )
    return (1.0 if t > 0.0 else small) / (1.0 + small), z * series + (0.6931471805599453 if halved else 0.0)


def _entry(table: Any, index: int) -> float:
    return table[numba.uint64(index)]  # unsigned, so that there is no wrap-around test in the loop


def substitute(plain: Any, compiled: Any, *, sums: bool = False) -> None:
    """Have numba compile one function in place of another. ``sums`` is as for ``jit.kernel``."""
    overload(plain, jit_options=options(sums=sums), strict=False)(lambda *types: compiled)


def install() -> None:
    """Tell numba what to compile in place of each primitive."""
    substitute(primitives.gaussian, _gaussian)
    substitute(primitives.normal_cdf, _normal_cdf)
    substitute(primitives.logistic_parts, _logistic_parts)
    substitute(primitives.entry, _entry)

    # Stack memory: no allocation, no reference counts, and nothing else can alias it.
    type_callable(primitives.scratch)(lambda context: lambda: numba.types.CPointer(numba.float64))
    lower_builtin(primitives.scratch)(
        lambda context, builder, signature, arguments: cgutils.alloca_once(
            builder, ir.DoubleType(), size=primitives.SCRATCH_SIZE
        )
    )
