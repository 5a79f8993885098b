"""Which of a basket's fixings are still to come, and how they make up its terms.

Time is cut at every fixing date. A term is one fixing, or on a long average a few neighbours, which then count as one
lognormal price with their mean exposure to each step. That costs about 1e-6 of the width, and bounds the work.
"""

import bisect
import functools
from typing import NamedTuple

import numpy as np

from qlext.formulas._arrays import Array

# Limits on the work, chosen by experiment. test_long_averages_are_grouped_within_their_error holds what they cost.
_MOST_TERMS = 1024  # shared equally among the legs
_MOST_IN_A_LEG, _LEAST_IN_A_LEG = 192, 8  # bounds on a leg's share


class Timetable(NamedTuple):
    """Its tables have a row for each leg, and a column for each of ``days``."""

    days: Array
    counts: Array  # of fixings
    spans: list[int]  # how many of the days each leg lives through
    leg: Array  # for each term
    term: Array  # the term that each fixing belongs to
    exposure: Array | None  # terms x steps: whether each is still unfixed, unless terms hold several fixings


@functools.lru_cache(maxsize=64)
def timetable(days: tuple[tuple[int, ...], ...], most_in_a_leg: int = _MOST_IN_A_LEG) -> Timetable:
    """For each leg's unfixed ``days``, in order."""
    distinct = sorted(set().union(*days))
    counts = np.zeros((len(days), len(distinct)))
    term = np.zeros(counts.shape, int)
    legs: list[int] = []
    ends: list[int] = []
    most = min(max(_MOST_TERMS // len(days), _LEAST_IN_A_LEG), most_in_a_leg)
    for leg, own in enumerate(days):
        np.add.at(counts[leg], np.searchsorted(distinct, own), 1.0)
        columns = np.flatnonzero(counts[leg])
        for group in np.array_split(columns, min(len(columns), most)) if len(columns) else ():
            term[leg, group] = len(legs)
            legs.append(leg)
            ends.append(group[-1])
    is_grouped = len(legs) < np.count_nonzero(counts)
    exposure = None if is_grouped else (np.arange(len(distinct)) <= np.array(ends, int)[:, None]).astype(float)
    spans = [bisect.bisect_right(distinct, own[-1]) if own else 0 for own in days]
    return Timetable(
        days=np.array(distinct, int), counts=counts, spans=spans, leg=np.array(legs, int), term=term, exposure=exposure
    )


def by_term(table: Timetable, values: Array) -> Array:
    """The sum over each term's fixings."""
    return np.bincount(table.term.ravel(), (table.counts * values).ravel(), len(table.leg))


def exposures(table: Timetable, sizes: Array) -> Array:
    """The share of each term that is unfixed through each step, where a fixing counts by its entry in ``sizes``."""
    if table.exposure is not None:
        return table.exposure
    shares = np.zeros((len(table.leg), len(table.days)))
    legs, columns = np.nonzero(table.counts)
    shares[table.term[legs, columns], columns] = (table.counts * sizes)[legs, columns]
    np.cumsum(shares[:, ::-1], axis=1, out=shares[:, ::-1])  # what fixes on each day or later
    shares /= shares[:, :1].copy()
    return shares
