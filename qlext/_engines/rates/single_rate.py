"""Coupons made of options on one rate, as plain numbers: their payments, their Greeks, and what they report."""

import dataclasses
from collections.abc import Callable

import numpy as np

from qlext._engines.rates.coupons import ROUNDING, RateCoupons
from qlext._engines.rates.options import FORWARD_STEP, NO_MOVE, Move, PricedOptions, RateOptions
from qlext._market.dates import iso
from qlext._market.smile import arbitrage_at
from qlext.formulas._arrays import Array, any_of
from qlext.formulas._convexity import UnitValues, cutoff_rate

_VOL_STEP = 1e-4  # of the median vol. This and the next were chosen by experiment
_SLOPE_STEP = 1e-6
_STAND_IN_VOL = 0.01  # sizes the step where no strike has a vol
_MATERIAL_SHARE = 1e-3  # of the price; a negative density that moves it by less isn't reported
_RANGE_ROUNDING = 1e-9  # in a range's probability, which has two smiles' slopes in it


def central_differences(paid: Callable[[Move], Array], vols: Array) -> dict[str, Array]:
    """The Greeks, by the names of their columns. ``vols`` size the step for vega."""
    vol_step = _VOL_STEP * (float(np.median(vols[vols > 0.0])) if any_of(vols > 0.0) else _STAND_IN_VOL)
    up, down = paid(Move(forward=FORWARD_STEP)), paid(Move(forward=-FORWARD_STEP))
    return {
        "delta": (up - down) / (2.0 * FORWARD_STEP),
        "gamma": (up + down - 2.0 * paid(NO_MOVE)) / FORWARD_STEP**2,
        "vega": (paid(Move(vol=vol_step)) - paid(Move(vol=-vol_step))) / (2.0 * vol_step),
        "skew_sensitivity": (paid(Move(slope=_SLOPE_STEP)) - paid(Move(slope=-_SLOPE_STEP))) / (2.0 * _SLOPE_STEP),
    }


@dataclasses.dataclass(slots=True, kw_only=True)
class SingleRateCoupons(RateCoupons):
    on_rates: RateOptions

    def _least_paid(self) -> Array:
        """0 where a payoff can't be negative although it is short a plain option, as a lognormal rate's asset put."""
        options, rates = self.options, self.on_rates.rates
        at_floor = options.cash + options.plain * (options.strike + rates.shift)
        return np.where((options.side < 0.0) & (options.cash >= 0.0) & (at_floor >= -ROUNDING), 0.0, -np.inf)

    def _combined(self, values: UnitValues, repairs: bool) -> Array:
        """Each option's payment. Without ``repairs``, a negative range is raised to 0 only if it is rounding."""
        options = self.options
        digitals = options.with_ordered_ranges(values.digital, np.inf if repairs else _RANGE_ROUNDING)
        paid = options.plain * values.plain + options.cash * digitals
        if repairs and not self.on_rates.rates.normal:
            return np.maximum(paid, self._least_paid())
        return paid

    def _paid(self, priced: PricedOptions) -> Array:
        return self._combined(self.on_rates.values(priced), self.on_rates.clips)

    def paid(self, move: Move = NO_MOVE) -> Array:
        """Each option's expected payment, per unit accrued."""
        with np.errstate(all="ignore"):
            return self._paid(self.on_rates.price(move))

    def _smile_findings(self, priced: PricedOptions) -> list[str]:
        options, collapsed = self.options, self.on_rates.point.collapsed
        is_broken = (priced.unadjusted.is_arbitrage | collapsed) & (options.cash != 0.0)
        findings = []
        for i in np.flatnonzero(is_broken).tolist():
            found = arbitrage_at(options.strike[i], options.fixing.item(i), priced.unadjusted.implied[i], collapsed[i])
            findings.append(f"{self._coupon_name(i)}, {found}")
        return findings

    def _range_findings(self, priced: PricedOptions) -> list[str]:
        options, digitals, findings = self.options, priced.values.digital, []
        uppers = options.upper_bounds
        for i in uppers[digitals[uppers] > digitals[uppers - 1] + _RANGE_ROUNDING].tolist() if len(uppers) else ():
            findings.append(
                f"{self._coupon_name(i)}, a probability of {digitals[i - 1] - digitals[i]:.6g} between "
                f"{options.strike[i - 1]:.10g} and {options.strike[i]:.10g} on {iso(options.fixing.item(i))}"
            )
        return findings

    def _density_findings(self, priced: PricedOptions) -> list[str]:
        """Where a negative density moves the price, each fixing that it moves, the worst first."""
        rates, options = priced.rates, self.options
        if not any_of(rates.adjustment) and (rates.normal or not any_of(options.plain < 0.0)):
            return []
        repaired = self._combined(self.on_rates.repaired(priced), repairs=True)
        change = repaired - self._combined(priced.values, repairs=False)
        if not self._moves_price(change, repaired, _MATERIAL_SHARE):
            return []
        findings = []
        for i in np.argsort(-abs(change))[: np.count_nonzero(abs(change) > _MATERIAL_SHARE * abs(change).max())]:
            cause = "the smile gives a payoff that can't be negative a value below 0"
            if c := rates.adjustment[i]:
                cause = f"the adjustment's factor turns negative at a rate of {cutoff_rate(rates.forward[i], c):.4g}"
            findings.append(f"{self._coupon_name(i)}, {cause} on {iso(options.fixing.item(i))}")
        return findings

    def paid_in_scenario(self, scenario: int) -> Array:
        move = Move(vol=np.ravel(self.vol_shift).item(scenario))
        priced = self.on_rates.price(move)
        paid = self._paid(priced)
        if self.policy != "clip" and self._reports_in(scenario):
            findings = self._smile_findings(priced) or self._range_findings(priced) or self._density_findings(priced)
            if findings:
                self._report(findings, "price on a distribution without negative probabilities")
        if scenario == 0 and self.on_rates.tails is not None and self.on_rates.has_default_bounds:
            self._check_bounds(self.options.plain * self.on_rates.beyond_bounds(priced), paid)
        return paid

    def _formula_amounts(self) -> tuple[Array, Array]:
        return self.on_rates.amounts(self.options.plain, self.options.cash)

    def _is_formula_alone(self) -> bool:
        on_rates = self.on_rates
        return on_rates.is_as_quoted() and not on_rates.clips and not len(self.options.upper_bounds)

    def _risk_by_option(self) -> dict[str, Array]:
        """The formula's own Greeks at each strike, and central differences for whatever the value has besides."""
        on_rates, amounts = self.on_rates, self._formula_amounts()
        rates, exact = on_rates.rates, on_rates.at_fixed_vols().sensitivities(*amounts)
        risk = {
            "delta": exact.forward * rates.is_forecast,
            "gamma": exact.gamma,
            "vega": exact.std_dev * rates.root_time,
            "skew_sensitivity": exact.slope * rates.root_time,
        }
        if not self._is_formula_alone():
            rest = central_differences(
                lambda move: self.paid(move) - on_rates.at_fixed_vols(move).value(*amounts), on_rates.point.vol
            )
            risk = {name: column + rest[name] for name, column in risk.items()}
        return {"value": self.paid(), **risk}

    def readings(self) -> dict[str, Array]:
        on_rates = self.on_rates
        with np.errstate(all="ignore"):
            unadjusted = on_rates.price().unadjusted
            plain_per_digital, cash_per_digital = on_rates.amounts(plain=0.0, cash=1.0)
            _, digitals = self._formula_amounts()
            return {
                "paid": self.paid(),
                "skew": digitals * (unadjusted.digital - on_rates.at_fixed_vols().flat_digital),
                "probability": plain_per_digital * unadjusted.plain + cash_per_digital * unadjusted.implied,
                "forward": on_rates.rates.forward,
                "time": on_rates.rates.root_time**2,
                "volatility": on_rates.point.vol,
                "slope": on_rates.point.slope,
                "tilt": on_rates.rates.adjustment,
            }
