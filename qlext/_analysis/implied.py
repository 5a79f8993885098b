"""The correlation that a spread option's price implies."""

from __future__ import annotations

import itertools
from collections.abc import Callable

import numpy as np
import QuantLib as ql
import scipy

from qlext._arguments import real, wrong_type
from qlext._bridge.instrument import AttachedInstrument, require_attachment
from qlext._engines.built_in import is_unchanged, pricer_of
from qlext._errors import RefusedError

_SCAN = 48


def _profile(value: Callable[[float], float], low: float, high: float, noise: float) -> list[tuple[float, float]]:
    """(correlation, value) pairs that include each turning point, so that the value is monotone between them."""
    # Denser toward the ends, where a spread's width changes fastest.
    grid = (low + (high - low) * np.sin(np.linspace(0.0, 0.5 * np.pi, _SCAN + 1)) ** 2).clip(low, high).tolist()
    points = [(rho, value(rho)) for rho in grid]
    for (left, before), (_, here), (right, after) in zip(points[:-2], points[1:-1], points[2:], strict=True):
        if (here - before) * (after - here) < 0.0 and max(abs(here - before), abs(after - here)) > noise:
            sign = 1.0 if here < before else -1.0
            turn = scipy.optimize.minimize_scalar(
                lambda rho, sign=sign: sign * value(float(rho)),
                bounds=(left, right),
                method="bounded",
                options={"xatol": 1e-9},
            )
            points.append((float(turn.x), sign * float(turn.fun)))
    return sorted(points)


def implied_correlation(
    option: ql.Instrument | AttachedInstrument, price: float, *, bracket: tuple[float, float] = (-1.0, 1.0)
) -> float:
    """The correlation at which the option's attached engine returns ``price``, a present value.

    No quote moves, and the option's cached results stay as they are. ``bracket`` limits the search, which a
    digital may need: its price need not be monotone in correlation.

    Raises:
        ValueError: If no correlation gives the price (the message has the reachable range), or several do.
    """
    attachment = require_attachment("option", option)
    engine, pricer = attachment.engine, pricer_of(attachment.engine)
    if pricer is None or not (is_unchanged(engine) and pricer.has_correlation):
        raise RefusedError(
            f"option is priced by {type(engine).__name__}, with no correlation to solve for; attach one of "
            "qlext's engines that is given the correlation of two legs"
        )
    price = real("price", price)
    if not isinstance(bracket, tuple | list | np.ndarray) or len(bracket) != 2:
        raise wrong_type("bracket", bracket, "a pair (low, high)")
    low, high = (real(f"bracket[{i}]", end, -1.0, 1.0) for i, end in enumerate(bracket))
    if low >= high:
        raise ValueError(f"bracket is {bracket}; its first end must be below its second")
    if option.isExpired():
        raise ValueError("option has expired, so its price says nothing about correlation")

    if pricer_of(engine, attachment.terms) is not pricer:
        raise ValueError("option has fixed, so its price says nothing about correlation")

    value, noise = pricer.by_correlation(attachment.live_terms(option))
    points = _profile(value, low, high, noise)
    misses = [(rho, 0.0 if abs(found - price) <= noise else found - price) for rho, found in points]
    roots = [rho for rho, miss in misses if miss == 0.0]
    for (left, before), (right, after) in itertools.pairwise(misses):
        if before * after < 0.0:
            roots.append(scipy.optimize.brentq(lambda rho: value(rho) - price, left, right, xtol=1e-14))
    roots.sort()
    if not roots:
        values = [found for _, found in points]
        raise ValueError(
            f"price is {price!r}; correlations from {low:g} to {high:g} reach only prices from "
            f"{min(values):.10g} to {max(values):.10g}"
        )
    if roots[-1] - roots[0] < 1e-6:
        return float(roots[0])
    if len(roots) > 4:
        raise ValueError(
            f"price is {price!r}, which more than one correlation gives: the price barely changes from "
            f"{roots[0]:.6g} to {roots[-1]:.6g}. Use an option nearer the money"
        )
    raise ValueError(
        f"price is {price!r}, which {'two' if len(roots) == 2 else 'several'} correlations give "
        f"({' and '.join(f'{root:.6g}' for root in roots)}); pass bracket=(low, high) around the one you want"
    )
