"""Single-asset quadrature: a payoff times the lognormal density.

With S = F exp(s z - s^2 / 2), the value is the integral of payoff(S) n(z) over the standard normal z.

Source: section 4.8.4, "Example Quadrature - Digital Option", of a textbook whose title we don't have. `Midpoint`
reproduces its 0.425493. The adaptive rule is our own.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable, Sequence

import numpy as np
import scipy

from qlext._arguments import count, positive, real, wrong_type
from qlext._errors import PricingError
from qlext.formulas._kernels.entries import MAX_STD_DEV
from qlext.formulas._kernels.primitives import INV_SQRT_2PI
from qlext.formulas._rules import MAX_NODES, MAX_SCORE, GaussLegendre, Rule, check_rule, nodes_of
from qlext.formulas._search import searched_integral

PayoffFunction = Callable[[float], float]

_CORE = 8.0  # standard deviations that are always integrated; N(-8) = 6e-16
_TAIL_STEP = 3.0  # standard deviations in each further piece
_MAX_EXPONENT = 650.0  # exp overflows at 709.8, and this leaves room for the forward
# Relative errors, chosen in steps up from a double's precision. tests/test_single_asset.py holds the result.
_ROUNDING = 1e-15
_TAIL_TOLERANCE = 1e-14  # asked of a piece of tail, against the whole
_NEGLIGIBLE = 1e-13  # a piece of tail this small is the last
_PIECE_TOLERANCE = 1e-12  # asked of each piece, against itself
_TOLERANCE = 1e-9  # a total error above this is refused
_BESIDE_JUMP = 1e-6  # how far to each side of a breakpoint the integrand is read, in standard deviations
_MAX_BREAKPOINTS = 100_000


def _scores(prices: Iterable[float], forward: float, std_dev: float) -> list[float]:
    """The z that gives each positive price."""
    return [math.log(price / forward) / std_dev + 0.5 * std_dev for price in prices if price / forward > 0.0]


def _paid(payoff: PayoffFunction, price: float) -> float:
    amount = float(payoff(price))
    if not math.isfinite(amount):
        raise PricingError(f"payoff({price!r}) is {amount}; it must be finite at every positive price")
    return amount


def adaptive(
    payoff: PayoffFunction, forward: float, std_dev: float, breakpoints: Sequence[float], *, search: bool = False
) -> tuple[float, float]:
    """The undiscounted value and an estimate of its error. ``search`` looks for steps and kinks that aren't listed."""
    if std_dev == 0.0:
        return _paid(payoff, forward), 0.0

    def integrand(z: float) -> float:
        price = forward * math.exp(std_dev * (z - 0.5 * std_dev))
        return _paid(payoff, price) * math.exp(-0.5 * z * z)

    # Rounding in the price shows in the payoff at the payoff's own scale, however small the option's value.
    payoff_scale = max(abs(_paid(payoff, forward * ratio)) for ratio in (0.5, 2.0))

    def integrate(start: float, end: float, absolute_tolerance: float = 0.0) -> tuple[float, float]:
        low, high = sorted((start, end))
        if search:
            return searched_integral(integrand, low, high, noise=_ROUNDING * payoff_scale, floor=absolute_tolerance)
        return scipy.integrate.quad(
            integrand, low, high, epsabs=absolute_tolerance, epsrel=_PIECE_TOLERANCE, limit=200, full_output=1
        )[:2]

    cuts = [z for z in _scores(breakpoints, forward, std_dev) if abs(z) < MAX_SCORE]
    edges = sorted({-_CORE, 0.0, _CORE + std_dev, *cuts})  # a payoff that grows like S has its weight about z = s
    pieces = [integrate(low, high) for low, high in itertools.pairwise(edges)]
    size = sum(abs(value) for value, _ in pieces)

    # A payoff that grows faster has its weight further out, so each tail is followed until it adds nothing.
    for edge, step in ((edges[0], -_TAIL_STEP), (edges[-1], _TAIL_STEP)):
        while True:
            tail, tail_error = integrate(edge, edge + step, _TAIL_TOLERANCE * size)
            pieces.append((tail, tail_error))
            size += abs(tail)
            edge += step
            if abs(tail) <= _NEGLIGIBLE * size:
                break
            next_exponent = std_dev * (edge + step - 0.5 * std_dev)
            if abs(edge) > MAX_SCORE + 2.0 * _TAIL_STEP or next_exponent > _MAX_EXPONENT:
                raise PricingError("payoff grows too fast for its expected value to converge; cap it")

    error = sum(error for _, error in pieces)
    if error > _TOLERANCE * size + _NEGLIGIBLE * payoff_scale:
        raise PricingError(
            f"the integral of payoff doesn't converge (error {error:.1e} on {size:.1e}); give the prices "
            "where it jumps or has a kink as breakpoints"
        )
    rounding_in_payoff = _ROUNDING * (size + payoff_scale)
    # Rounding in the price also moves a jump, by more standard deviations as the density narrows.
    jump_heights = (abs(integrand(z - _BESIDE_JUMP)) + abs(integrand(z + _BESIDE_JUMP)) for z in cuts)
    rounding_in_jumps = sum(_ROUNDING * height / std_dev for height in jump_heights)
    error += rounding_in_payoff + rounding_in_jumps
    return INV_SQRT_2PI * math.fsum(value for value, _ in pieces), INV_SQRT_2PI * error


def node_table(
    payoff: PayoffFunction, forward: float, std_dev: float, breakpoints: Sequence[float], rule: Rule
) -> list[dict[str, float]]:
    """A row per node. The products add up to the undiscounted value."""
    if std_dev == 0.0:
        paid = _paid(payoff, forward)
        return [{"point": forward, "density": 1.0, "width": 1.0, "payoff": paid, "product": paid}]
    with np.errstate(under="ignore"):
        nodes = nodes_of(rule, forward, std_dev, _scores(breakpoints, forward, std_dev))
    rows = []
    for point, density, width in zip(nodes.point.tolist(), nodes.density.tolist(), nodes.width.tolist(), strict=True):
        paid = _paid(payoff, point)
        rows.append(
            {"point": point, "density": density, "width": width, "payoff": paid, "product": density * width * paid}
        )
    if isinstance(rule, GaussLegendre):
        pieces = [rows[start : start + rule.points] for start in range(0, len(rows), rule.points)]
        paying = [piece for piece in pieces if any(row["payoff"] for row in piece)] or pieces[:1]
        rows = [row for piece in paying for row in piece]
    return rows


def undiscounted(
    payoff: PayoffFunction, forward: float, std_dev: float, breakpoints: Sequence[float], rule: Rule | None
) -> float:
    if rule is None:
        return adaptive(payoff, forward, std_dev, breakpoints)[0]
    if std_dev == 0.0:
        return _paid(payoff, forward)
    with np.errstate(under="ignore"):
        nodes = nodes_of(rule, forward, std_dev, _scores(breakpoints, forward, std_dev))
        masses = (nodes.density * nodes.width).tolist()
    return math.fsum(mass * _paid(payoff, point) for mass, point in zip(masses, nodes.point.tolist(), strict=True))


def expected_payoff(
    payoff: PayoffFunction,
    forward: float,
    std_dev: float,
    discount: float = 1.0,
    *,
    breakpoints: Iterable[float] = (),
    rule: Rule | None = None,
) -> float:
    """The discounted expected value of ``payoff(S)``, for a lognormal S with mean ``forward``.

    ``payoff`` takes one price and returns an amount. ``std_dev`` is vol * sqrt(T). ``breakpoints`` are the
    prices where the payoff jumps or has a kink. The default rule finds those that aren't listed, unless two are
    within 0.003 deviations of each other, and raises an error rather than return an unconverged value.

    >>> round(expected_payoff(lambda s: max(s - 100.0, 0.0), 100.0, 0.2, breakpoints=[100.0]), 6)
    7.965567
    """
    if not callable(payoff):
        raise wrong_type("payoff", payoff, "a function of the asset's price")
    if not isinstance(breakpoints, Iterable):
        raise wrong_type("breakpoints", breakpoints, "a sequence of prices")
    listed = list(itertools.islice(breakpoints, _MAX_BREAKPOINTS + 1))
    if len(listed) > _MAX_BREAKPOINTS:
        raise ValueError(f"breakpoints has over {_MAX_BREAKPOINTS:,} entries; it must have at most that many")
    cuts = [real(f"breakpoints[{i}]", price) for i, price in enumerate(listed)]
    if isinstance(check_rule(rule), GaussLegendre) and rule is not None:
        count("points times the pieces between breakpoints", rule.points * (len(cuts) + 1), MAX_NODES)
    forward = positive("forward", forward)
    std_dev = real("std_dev", std_dev, 0.0, MAX_STD_DEV)
    discount = positive("discount", discount)
    if rule is None:
        return discount * adaptive(payoff, forward, std_dev, cuts, search=True)[0]
    return discount * undiscounted(payoff, forward, std_dev, cuts, rule)
