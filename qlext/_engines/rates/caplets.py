"""A leg's digital caplets as plain numbers."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from qlext._engines.pricer import Record
from qlext._errors import report_arbitrage
from qlext._market.smile import SmilePoint, arbitrage_at
from qlext.formulas._arrays import Array, Numbers, any_of
from qlext.formulas._skew import SmileOption

_GREEKS = {"NPV": "value", "delta": "delta", "gamma": "gamma", "vega": "vega", "skewSensitivity": "skew_sensitivity"}


@dataclass(slots=True)
class Caplets(Record):
    """Each array has an entry for each unpaid coupon. Rates and strikes are the index's."""

    is_shipped = False

    positions: list[int]  # in the leg
    fixing: Array
    side: Array
    strike: Array
    tie: Array  # a rate this near the strike is at it, but for rounding
    plain: Array  # plain options per unit of accrued nominal
    cash: float
    accrued: Array
    discount: Array
    forward: Array
    point: SmilePoint
    root_time: Array  # 0 once fixed
    std_dev: Array
    normal: bool
    shift: float
    policy: str
    include_strike: bool

    def option(self) -> SmileOption:
        forward = np.where(abs(self.forward - self.strike) <= self.tie, self.strike, self.forward)
        return SmileOption(
            self.side,
            self.strike,
            forward,
            self.std_dev,
            self.point.slope * self.root_time,
            normal=self.normal,
            shift=self.shift,
            clip=self.policy == "clip",
            inclusive=self.include_strike,
        )

    def _amounts(self) -> tuple[Array, Array]:
        annuity = self.accrued * self.discount
        return annuity * self.plain, annuity * self.cash

    def _report(self, option: SmileOption) -> None:
        broken, implied = np.atleast_2d(option.is_arbitrage | self.point.collapsed, option.implied)
        findings = [
            f"leg[{self.positions[i]}], "
            + arbitrage_at(
                self.strike[i], self.fixing.item(i), implied[broken[:, i].argmax(), i], self.point.collapsed[i]
            )
            for i in np.flatnonzero(broken.any(axis=0)).tolist()
        ]
        finding = f"the smile holds arbitrage for {len(findings)} of the coupons: {'; '.join(findings)}"
        report_arbitrage(self.policy, finding, "keep each probability within [0, 1]")

    def value(self) -> Numbers:
        option = self.option()
        if self.cash and any_of(option.is_arbitrage | self.point.collapsed):
            self._report(option)
        values = option.value(*self._amounts())
        return values.sum(axis=-1, keepdims=values.ndim > 1)

    def details(self) -> dict[str, Any]:
        """By name, with an entry for each coupon."""
        option, amounts = self.option(), self._amounts()
        value = option.value(*amounts)
        flat = option.flat_value(*amounts)
        risk = option.sensitivities(*amounts)
        with np.errstate(under="ignore"):
            return {
                "discount": self.discount,
                "forward": self.forward,
                "strike": self.strike,
                "time": self.root_time**2,
                "volatility": self.point.vol,
                "slope": self.point.slope,
                "probability": option.implied,
                "flat_value": flat,
                "skew_term": value - flat,
                "value": value,
                "delta": risk.forward,
                "gamma": risk.gamma,
                "vega": risk.std_dev * self.root_time,
                "skew_sensitivity": risk.slope * self.root_time,
            }

    def greeks(self) -> dict[str, Numbers]:
        columns = self.details()
        return {name: float(columns[column].sum()) for name, column in _GREEKS.items()}
