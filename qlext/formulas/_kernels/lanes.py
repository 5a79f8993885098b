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


def exponentials(table: Any) -> Any:
    return np.exp(table)


def normal_cdfs(table: Any) -> Any:
    return scipy.special.ndtr(table)


def rows_of(table: Any, rows: Any) -> Any:
    return table[rows]


def sign_changes(values: Any, lag: int) -> Any:
    """The places where just one of a value, and the value ``lag`` places on, is positive."""
    is_positive = values > 0.0
    return np.flatnonzero(is_positive[:-lag] != is_positive[lag:])


def exponential_sums(amounts: Any, scales: Any, row: Any, rates: Any, u: Any) -> Any:
    """The sum of ``amounts * scales[row] * exp(rates * u)``, and its first two derivatives in u."""
    by_order = np.array([amounts, amounts * rates, amounts * rates * rates])
    return by_order @ (scales[row] * np.exp(u[:, None] * rates)).T
