"""Lets one kernel be a loop over numbers when it is compiled, and whole-array numpy when it isn't.

In ``for i in lanes(count)``, compiled code takes each index in turn. Plain Python, where that would be slow, takes one
turn with ``i`` as a slice of them all. So the loop's body has `where` in place of ``if``. These are the plain forms,
and ``compiled_lanes`` has the others.
"""

from typing import Any

import numpy as np
import scipy


def lanes(count: int) -> Any:
    return [slice(count)] if count else []


def later(lane: Any, offset: int) -> Any:
    """The index that is so many places on."""
    return slice(offset, offset + lane.stop)


def where(condition: Any, if_true: Any, if_false: Any) -> Any:
    return np.where(condition, if_true, if_false)


def all_of(condition: Any) -> bool:
    return condition.all()


def sign_changes(values: Any, level: float, lag: int) -> Any:
    """The places where just one of a value, and the value ``lag`` places on, is above the ``level``."""
    is_above = values > level
    return np.flatnonzero(is_above[:-lag] != is_above[lag:])


def rows_of(table: Any, rows: Any) -> Any:
    return table[rows]


def scaled_exponentials(factors: Any, table: Any) -> Any:
    """``factors`` has an entry for each column."""
    return factors * np.exp(table)


def exponentials(values: Any) -> Any:
    return np.exp(values)


def normal_cdfs(values: Any) -> Any:
    return scipy.special.ndtr(values)


def interpolated(points: Any, knots: Any, values: Any) -> Any:
    """Linear, and flat beyond the ends. Neighbouring points should be near one another."""
    return np.interp(points, knots, values)


def differences(down: Any, across: Any) -> Any:
    return down[:, None] - across


def products(down: Any, across: Any) -> Any:
    return down[:, None] * across


def times(table: Any, other: Any) -> Any:
    """Entry by entry, for two of one shape."""
    return table * other


def exponential_sums(amounts: Any, scales: Any, row: Any, rates: Any, u: Any) -> Any:
    """The sum of ``amounts * scales[row] * exp(rates * u)``, and its first two derivatives in u."""
    by_order = np.array([amounts, amounts * rates, amounts * rates * rates])
    return by_order @ (scales[row] * np.exp(u[:, None] * rates)).T
