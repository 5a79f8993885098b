"""Single-asset quadrature: a payoff times the lognormal density."""

import itertools
import math
from collections.abc import Callable, Iterable, Sequence

import numpy as np
import scipy

from qlext._arguments import count, positive, real, wrong_type
from qlext._errors import PricingError
from qlext.formulas._kernels.entries import MAX_STD_DEV
from qlext.formulas._kernels.primitives import INV_SQRT_2PI
from qlext.formulas._rules import MAX_NODES, GaussLegendre, Rule, check_rule, nodes_of
from qlext.formulas._search import searched_integral

PayoffFunction = Callable[[float], float]

_CORE = 8.0  # standard deviations that are always integrated
_LIMIT = 37.0  # where the density underflows
_TOLERANCE = 1e-9
_MAX_BREAKPOINTS = 100_000


def _scores(prices: Iterable[float], forward: float, std_dev: float) -> list[float]:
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
        return _paid(payoff, forward * math.exp(std_dev * (z - 0.5 * std_dev))) * math.exp(-0.5 * z * z)

    def piece(start: float, end: float, floor: float = 0.0) -> tuple[float, float]:
        low, high = sorted((start, end))
        if search:
            return searched_integral(integrand, low, high, 1e-15 * scale, floor)
        return scipy.integrate.quad(integrand, low, high, epsabs=floor, epsrel=1e-12, limit=200, full_output=1)[:2]

    # Rounding in the price shows in the payoff at the payoff's own scale, however small the option's value.
    scale = max(abs(_paid(payoff, forward * ratio)) for ratio in (0.5, 2.0))
    cuts = [z for z in _scores(breakpoints, forward, std_dev) if abs(z) < _LIMIT]
    edges = sorted({-_CORE, 0.0, _CORE + std_dev, *cuts})
    pieces = [piece(low, high) for low, high in itertools.pairwise(edges)]
    size = sum(abs(value) for value, _ in pieces)
    for edge, step in ((edges[0], -3.0), (edges[-1], 3.0)):  # a fast-growing payoff has its weight further out
        while True:
            pieces.append(piece(edge, edge + step, 1e-14 * size))
            size += abs(pieces[-1][0])
            edge += step
            if abs(pieces[-1][0]) <= 1e-13 * size:
                break
            if abs(edge) > _LIMIT + 6.0 or std_dev * (edge + step - 0.5 * std_dev) > 650.0:
                raise PricingError("payoff grows too fast for its expected value to converge; cap it")
    error = sum(error for _, error in pieces)
    if error > _TOLERANCE * size + 1e-13 * scale:
        raise PricingError(
            f"the integral of payoff doesn't converge (error {error:.1e} on {size:.1e}); give the prices "
            "where it jumps or has a kink as breakpoints"
        )
    # ... and in where a jump falls, which matters as the density narrows.
    error += 1e-15 * (size + scale) + sum(
        1e-15 * (abs(integrand(z - 1e-6)) + abs(integrand(z + 1e-6))) / std_dev for z in cuts
    )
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
    market = positive("forward", forward), real("std_dev", std_dev, 0.0, MAX_STD_DEV)
    discount = positive("discount", discount)
    if rule is None:
        return discount * adaptive(payoff, *market, cuts, search=True)[0]
    return discount * undiscounted(payoff, *market, cuts, rule)
