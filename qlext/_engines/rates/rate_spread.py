"""Coupons made of options on a spread of two convexity-adjusted swap rates, as plain numbers."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from qlext._engines.rates.coupons import RateCoupons
from qlext._engines.rates.sampled_smiles import SampledSmiles
from qlext._engines.rates.spread_options import SpreadOptions
from qlext.formulas._arrays import Array, any_of, blocks, on_threads
from qlext.formulas._skew import SmileOption

OfBlock = TypeVar("OfBlock")

FIXED = -1  # in place of an observation's number
_GREEKS = "delta", "gamma", "vega", "delta1", "delta2", "vega1", "vega2", "correlation_sensitivity"


@dataclasses.dataclass(slots=True, kw_only=True)
class SpreadCoupons(RateCoupons):
    """Several options may share an observation."""

    forward: Array  # of each option's spread
    observation: Array  # each option's, or FIXED
    legs: Sequence[SampledSmiles]  # the two rates, or neither once all has fixed
    gearings: Array  # a row for each observation
    has_default_bounds: bool
    correlation: Array  # an entry for each, and under shocks a row for each scenario

    def _by_block(self, work: Callable[[SpreadOptions], OfBlock], scenario: int = 0) -> list[tuple[Array, OfBlock]]:
        """The ``work`` on each block of observations, after the places of their options. That bounds the memory."""
        correlation = np.atleast_2d(self.correlation)[scenario]

        def on_block(rows: slice) -> tuple[Array, OfBlock]:
            own = np.flatnonzero((rows.start <= self.observation) & (self.observation < rows.stop))
            block = SpreadOptions(
                options=self.options.subset(own),
                observation=self.observation[own] - rows.start,
                legs=[leg.of(rows) for leg in self.legs],
                gearings=self.gearings[rows],
                correlation=correlation[rows],
            )
            return own, work(block)

        return on_threads(on_block, blocks(len(self.gearings)))

    def _as_if_fixed(self) -> SmileOption:
        options = self.options
        forward = options.snapped_to_strike(self.forward)
        return SmileOption(options.side, options.strike, forward, 0.0, normal=True, inclusive=options.inclusive)

    def _paid_if_fixed(self) -> Array:
        return self._as_if_fixed().value(self.options.plain, self.options.cash)

    def paid_in_scenario(self, scenario: int) -> Array:
        reports = self.policy != "clip" and self._reports_in(scenario)

        def work(block: SpreadOptions) -> tuple[Array, list[str]]:
            pair = block.marginals(np.ravel(self.vol_shift).item(scenario))
            return block.paid(pair), block.findings(pair) if reports else []

        paid, findings = self._paid_if_fixed(), []
        for own, (own_paid, own_findings) in self._by_block(work, scenario):
            paid[own] = own_paid
            findings += own_findings
        if findings:
            self._report(findings, "accept the repair")
        if scenario == 0 and self.has_default_bounds and any_of(self.options.plain):
            missed = np.zeros(len(paid))
            for own, found in self._by_block(SpreadOptions.beyond_bounds):
                missed[own] = found
            self._check_bounds(missed, paid)
        return paid

    def _filled(self, columns: dict[str, Array], work: Callable[[SpreadOptions], dict[str, Array]]) -> dict[str, Array]:
        """The ``columns`` start as they are for options that have fixed."""
        for own, found in self._by_block(work):
            for name, column in found.items():
                columns[name][own] = column
        return columns

    def _risk_by_option(self) -> dict[str, Array]:
        no_risk = {name: np.zeros(len(self.forward)) for name in _GREEKS}
        return self._filled({"value": self._paid_if_fixed(), **no_risk}, SpreadOptions.risk)

    def readings(self) -> dict[str, Array]:
        def work(block: SpreadOptions) -> dict[str, Array]:
            pair = block.marginals()
            return {"paid": block.paid(pair), "probability": block.chances(pair)}

        fixed = {"paid": self._paid_if_fixed(), "probability": self._as_if_fixed().digital}
        return self._filled(fixed, work) | {"forward": self.forward}
