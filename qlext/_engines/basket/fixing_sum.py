"""A weighted sum of fixings to come and its market, as plain numbers, and the terms that they make."""

import dataclasses

import numpy as np

from qlext._engines.basket.contracts import Contracts
from qlext._engines.basket.timetable import Timetable, by_term, exposures
from qlext.formulas._arrays import Array
from qlext.formulas._basket.option import LognormalSum, NormalSum


@dataclasses.dataclass(slots=True)
class FixingSum:
    """Options that differ only in their payoffs share one."""

    table: Timetable
    contracts: Contracts
    units: Array  # each contract's weight on one fixing
    forwards: Array  # contracts x days
    std_devs: Array
    correlation: Array  # legs x legs
    normal: bool

    def steps(self) -> Array:
        """The deviation that each contract gains between neighbouring days."""
        if len(self.table.days) == 1:
            return self.std_devs
        variances = self.std_devs * self.std_devs
        variances[:, 1:] -= variances[:, :-1].copy()
        return np.sqrt(np.maximum(variances, 0.0))

    def exposures(self) -> Array:
        """Terms x steps."""
        return exposures(self.table, np.ones_like(self.forwards) if self.normal else self.forwards)

    def term_correlation(self) -> Array:
        of_contracts, contract = self.contracts.correlation(self.correlation), self.table.contract
        return of_contracts if len(contract) == len(of_contracts) else of_contracts[contract][:, contract]

    def terms(self) -> LognormalSum | NormalSum:
        table = self.table
        if not len(table.contract):
            return NormalSum(np.zeros(0), np.zeros(0), np.zeros((0, 0)))
        if len(table.days) == 1 and not self.normal:  # the same, in fewer steps
            amounts = self.units * table.counts[:, 0] * self.forwards[:, 0]
            return LognormalSum(amounts, self.std_devs * self.std_devs.T * self.term_correlation())
        units, loadings = self.units[table.contract], self.exposures() * self.steps()[table.contract]
        covariance = (loadings @ loadings.T) * self.term_correlation()
        amounts = units * by_term(table, self.forwards)
        if self.normal:
            return NormalSum(amounts, units * by_term(table, np.ones(1)), covariance)
        return LognormalSum(amounts, covariance)

    def width(self) -> float:
        """The sum's standard deviation, to first order."""
        shares = self.units[:, None] * self.table.counts * (1.0 if self.normal else self.forwards)
        loadings = np.cumsum(shares[:, ::-1], axis=1)[:, ::-1] * self.steps()
        covariance = loadings @ loadings.T * self.contracts.correlation(self.correlation)
        return float(np.sqrt(max(covariance.sum(), 0.0)))
