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
MOST_TERMS = 1024  # shared equally among the contracts
_MOST_IN_A_CONTRACT = 192


class Timetable(NamedTuple):
    """Its tables have a row for each contract, and a column for each of ``days``."""

    days: Array
    counts: Array  # of fixings
    spans: list[int]  # how many of the days each contract lives through
    contract: Array  # for each term
    in_contract: Array  # contracts x terms: 1 where the term is that contract's
    term: Array  # the term that each fixing belongs to
    exposure: Array | None  # terms x steps: whether each is still unfixed, unless terms hold several fixings


@functools.lru_cache(maxsize=64)
def timetable(days: tuple[tuple[int, ...], ...], most_in_a_contract: int = _MOST_IN_A_CONTRACT) -> Timetable:
    """For each contract's unfixed ``days``, in order."""
    distinct = sorted(set().union(*days))
    counts = np.zeros((len(days), len(distinct)))
    term = np.zeros(counts.shape, int)
    contracts: list[int] = []
    ends: list[int] = []
    most = min(MOST_TERMS // max(len(days), 1), most_in_a_contract)
    for contract, own in enumerate(days):
        np.add.at(counts[contract], np.searchsorted(distinct, own), 1.0)
        columns = np.flatnonzero(counts[contract])
        for group in np.array_split(columns, min(len(columns), most)) if len(columns) else ():
            term[contract, group] = len(contracts)
            contracts.append(contract)
            ends.append(group[-1])
    is_grouped = len(contracts) < np.count_nonzero(counts)
    exposure = None if is_grouped else (np.arange(len(distinct)) <= np.array(ends, int)[:, None]).astype(float)
    spans = [bisect.bisect_right(distinct, own[-1]) if own else 0 for own in days]
    return Timetable(
        days=np.array(distinct, int),
        counts=counts,
        spans=spans,
        contract=np.array(contracts, int),
        in_contract=(np.arange(len(days))[:, None] == np.array(contracts, int)).astype(float),
        term=term,
        exposure=exposure,
    )


def by_term(table: Timetable, values: Array) -> Array:
    """The sum over each term's fixings."""
    return np.bincount(table.term.ravel(), (table.counts * values).ravel(), len(table.contract))


def exposures(table: Timetable, sizes: Array) -> Array:
    """The share of each term that is unfixed through each step, where a fixing counts by its entry in ``sizes``."""
    if table.exposure is not None:
        return table.exposure
    shares = np.zeros((len(table.contract), len(table.days)))
    contracts, columns = np.nonzero(table.counts)
    shares[table.term[contracts, columns], columns] = (table.counts * sizes)[contracts, columns]
    np.cumsum(shares[:, ::-1], axis=1, out=shares[:, ::-1])  # what fixes on each day or later
    shares /= shares[:, :1].copy()
    return shares
