"""The exact lognormal spread. With a fixed rule, it is the scheme of van den Berg's "Digital Spread Options"."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Any, ClassVar

from qlext._engines.spread.legs import SpreadEngine
from qlext._engines.spread.lognormal import FLAT, Inputs, KernelMethod, LognormalPricer, Smiles, smile_notice
from qlext._market.asset import Process
from qlext._market.correlation import CorrelationLike
from qlext._market.sources import CurveLike
from qlext.formulas._differences import Derivatives
from qlext.formulas._fixed_spread import fixed_rule_value, node_columns
from qlext.formulas._kernels import entries
from qlext.formulas._rules import Rule, check_rule

# What rounding can do, relative to F1 + F2 + |K|, to the cash amount, and to each forward. Each is a few tens of
# floating-point steps, or a few for the forwards, and the tests check that the estimate covers the reference errors.
_PLAIN_ROUNDING, _DIGITAL_ROUNDING, _FORWARD_ROUNDING = 1e-14, 1e-13, 1e-15


class _Adaptive(KernelMethod):
    def error(self, inputs: Inputs) -> float:
        """The distance from a second, finer scheme, plus what rounding the inputs could change."""
        *spread, plain, cash = inputs
        option, digital = entries.fine_prices.call(*spread)
        partial, size = self.derivatives(inputs), inputs.f1 + inputs.f2 + abs(inputs.strike)
        rounding = _PLAIN_ROUNDING * abs(plain) * size + _DIGITAL_ROUNDING * abs(cash)
        rounding += _FORWARD_ROUNDING * (abs(partial.f1) * inputs.f1 + abs(partial.f2) * inputs.f2)
        return abs(self.value(inputs) - (plain * option + cash * digital)) + rounding


@dataclass(frozen=True, kw_only=True)
class _Fixed(_Adaptive):
    """It has the exact price's Greeks, and its error is measured from that price."""

    rule: Rule
    error = _Adaptive.error

    def derivatives(self, inputs: Inputs, smiles: Smiles = FLAT) -> Derivatives:
        return KernelMethod(self.kernel).derivatives(inputs, smiles)

    def one_value(self, *inputs: float) -> float:
        return fixed_rule_value(self.rule, *inputs)

    def details(self, inputs: Inputs) -> dict[str, Any]:
        columns = node_columns(self.rule, *inputs)
        return {"nodes": [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]}


def _pricer(rule: Rule | None, **market: Any) -> LognormalPricer:
    rule = check_rule(rule)
    return LognormalPricer(_Adaptive(entries.EXACT) if rule is None else _Fixed(entries.EXACT, rule=rule), **market)


class QuadratureSpreadEngine(SpreadEngine):
    """The exact price of a spread option on two lognormal assets: plain, cash, asset or gap payoffs.

    Args:
        process1, process2: Black-Scholes processes. Each leg's vol is read at its own forward.
        correlation: Between the legs' log-returns, in [-1, 1]: a number, a quote, or a dict of them by date.
        rule: A `GaussLegendre` or `Midpoint` rule for the published scheme. The default is adaptive, and
            within 1e-12 * (F1 + F2 + |K|) on plain payoffs and 1e-10 on digitals. Greeks are always the exact
            price's.
        discount_curve: The curve to discount on, if not the first process's.
    """

    payoffs: ClassVar[tuple[str, ...]] = ("plain", "cash", "asset", "gap")

    process1: Process
    process2: Process
    correlation: CorrelationLike
    rule: Rule | None
    discount_curve: CurveLike | None

    def __init__(
        self,
        process1: Process,
        process2: Process,
        correlation: CorrelationLike,
        *,
        rule: Rule | None = None,
        discount_curve: CurveLike | None = None,
    ) -> None:
        legs = {"process1": process1, "process2": process2, "correlation": correlation}
        pricer = functools.partial(_pricer, notice=smile_notice(self))
        super().__init__(pricer, **legs, rule=rule, discount_curve=discount_curve)
