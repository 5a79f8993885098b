"""What numba compiles in place of each function of ``lanes``."""

import operator
from typing import Any

import numba
import numpy as np

from qlext.formulas._kernels import lanes
from qlext.formulas._kernels.primitives import normal_cdf
from qlext.formulas._kernels.vector_math import exp, substitute


def _exponentials(table: Any) -> Any:
    flat, found = table.ravel(), np.empty(table.size)
    for i in range(table.size):
        found[i] = exp(flat[i])
    return found.reshape(table.shape)


def _normal_cdfs(table: Any) -> Any:
    flat, found = table.ravel(), np.empty(table.size)
    for i in range(table.size):
        found[i] = normal_cdf(flat[i])
    return found.reshape(table.shape)


def _rows_of(table: Any, rows: Any) -> Any:
    found = np.empty((len(rows), table.shape[1]))
    for i in range(len(rows)):
        for j in range(table.shape[1]):
            found[i, j] = table[numba.uint64(rows[i]), j]
    return found


def _sign_changes(values: Any, level: float, lag: int) -> Any:
    lagged, changes = values[lag:], np.empty(len(values) - lag, np.bool_)
    for i in range(len(changes)):
        changes[i] = (values[i] > level) != (lagged[i] > level)
    places, count = np.empty(len(values), np.int64), numba.uint64(0)
    for i in range(len(changes)):
        places[count] = i
        count += numba.uint64(changes[i])
    return places[:count]


def _scaled_exponentials(factors: Any, table: Any) -> Any:
    found = lanes.exponentials(table)
    for i in range(len(found)):
        for j in range(len(factors)):
            found[i, j] *= factors[j]
    return found


def _interpolated(points: Any, knots: Any, values: Any) -> Any:
    found, left, last = np.empty(len(points)), 0, len(knots) - 1
    for i in range(len(points)):
        while left > 0 and knots[left] > points[i]:
            left -= 1
        while left < last and knots[left + 1] <= points[i]:
            left += 1
        found[i] = values[left]
        if left < last and not points[i] <= knots[left]:
            found[i] += (values[left + 1] - values[left]) / (knots[left + 1] - knots[left]) * (points[i] - knots[left])
    return found


def _table_of(operation: Any) -> Any:
    def table(down: Any, across: Any) -> Any:
        found = np.empty((len(down), len(across)))
        for i in range(len(down)):
            for j in range(len(across)):
                found[i, j] = operation(down[i], across[j])
        return found

    return table


def _times(table: Any, other: Any) -> Any:
    flat, other_flat, found = table.ravel(), other.ravel(), np.empty(table.size)
    for i in range(table.size):
        found[i] = flat[i] * other_flat[i]
    return found.reshape(table.shape)


def _exponential_sums(amounts: Any, scales: Any, row: Any, rates: Any, u: Any) -> Any:
    total = slope = curvature = 0.0
    for j in range(len(rates)):
        term = amounts[j] * scales[numba.uint64(row), j] * exp(rates[j] * u)
        total += term
        slope += term * rates[j]
        curvature += term * rates[j] * rates[j]
    return total, slope, curvature


def install() -> None:
    substitute(lanes.lanes, lambda count: range(count))
    substitute(lanes.later, lambda lane, offset: lane + offset)
    substitute(lanes.where, lambda condition, if_true, if_false: if_true if condition else if_false)
    substitute(lanes.all_of, lambda condition: condition)
    substitute(lanes.exponentials, _exponentials)
    substitute(lanes.scaled_exponentials, _scaled_exponentials)
    substitute(lanes.interpolated, _interpolated)
    substitute(lanes.differences, _table_of(operator.sub))
    substitute(lanes.products, _table_of(operator.mul))
    substitute(lanes.times, _times)
    substitute(lanes.normal_cdfs, _normal_cdfs)
    substitute(lanes.rows_of, _rows_of)
    substitute(lanes.sign_changes, _sign_changes)
    substitute(lanes.exponential_sums, _exponential_sums, sums=True)
