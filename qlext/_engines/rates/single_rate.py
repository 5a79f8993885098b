"""Coupons made of options on one rate with a timing or convexity adjustment, as plain numbers."""

import dataclasses
from typing import NamedTuple

import numpy as np

from qlext._engines.rates.coupons import AdjustedRates, RateCoupons
from qlext._market.smile import SmilePoint, arbitrage_at
from qlext.formulas._arrays import Array, Numbers, any_of
from qlext.formulas._convexity import BlackInputs, tail_value, unadjusted_amounts
from qlext.formulas._skew import SmileOption

# The Greeks are central differences. Their steps were chosen by experiment.
_FORWARD_STEP = 1e-3  # of the rate's deviation
_FORWARD_STEP_WITHOUT_VOL = 1e-7
_VOL_STEP = 1e-4  # of the vol
_SLOPE_STEP = 1e-6


class TailQuadrature(NamedTuple):
    """The smile from the strike outward, with a row for each plain option that has an adjustment."""

    options: Array  # which those are
    nodes: Array
    weights: Array
    vols: Array


@dataclasses.dataclass(slots=True, kw_only=True)
class SingleRateCoupons(RateCoupons):
    """The rates and the points of their smiles have an entry for each option."""

    rates: AdjustedRates
    point: SmilePoint
    tails: TailQuadrature | None

    def _unadjusted(self, forward_move: Numbers = 0.0, vol_move: Numbers = 0.0, slope_move: float = 0.0) -> SmileOption:
        options, rates = self.options, self.rates
        return SmileOption(
            options.side,
            options.strike,
            options.snapped_to_strike(rates.forward) + forward_move,
            np.maximum(self.point.vol + vol_move, 0.0) * rates.root_time,
            (self.point.slope + slope_move) * rates.root_time,
            normal=rates.normal,
            shift=rates.shift,
            clip=self.policy == "clip",
            inclusive=options.inclusive,
        )

    def amounts(self, plain: Numbers, cash: Numbers, forward_move: Numbers = 0.0) -> tuple[Array, Array]:
        """The unadjusted plain options and digitals at each strike that replicate these."""
        forward = self.rates.forward + forward_move
        adjustment = self.rates.adjustment + forward_move * self.rates.adjustment_slope
        return unadjusted_amounts(self.options.side, self.options.strike, forward, adjustment, plain, cash)

    def _tail_values(self, tails: TailQuadrature, forward_move: Numbers, vol_move: Numbers) -> Array:
        options, rates, chosen = self.options, self.rates, tails.options
        forward_move = np.broadcast_to(forward_move, options.strike.shape)[chosen]
        vol_move = np.broadcast_to(vol_move, options.strike.shape)[chosen]
        at_nodes = BlackInputs(
            forward=rates.forward[chosen] + forward_move,
            std_dev=np.maximum(tails.vols + vol_move[:, None], 0.0) * rates.root_time[chosen, None],
            normal=rates.normal,
            shift=rates.shift[chosen],
        )
        return tail_value(
            side=options.side[chosen],
            strike=options.strike[chosen],
            adjustment=rates.adjustment[chosen] + forward_move * rates.adjustment_slope[chosen],
            at_nodes=at_nodes,
            nodes=tails.nodes,
            weights=tails.weights,
            cut=rates.forward[chosen],
            forward_move=forward_move,
        )

    def paid(self, forward_move: Numbers = 0.0, vol_move: Numbers = 0.0, slope_move: float = 0.0) -> Array:
        """Each option's expected payment, with its forward moved, and its smile raised and turned about its strike."""
        plain, cash = self.amounts(self.options.plain, self.options.cash, forward_move)
        paid = self._unadjusted(forward_move, vol_move, slope_move).value(plain, cash)
        if (tails := self.tails) is not None:
            paid[tails.options] += self.options.plain[tails.options] * self._tail_values(tails, forward_move, vol_move)
        return paid

    def _report_arbitrage(self, vol_move: float) -> None:
        options, collapsed = self.options, self.point.collapsed
        unadjusted = self._unadjusted(vol_move=vol_move)
        is_broken = (unadjusted.is_arbitrage | collapsed) & (options.cash != 0.0)
        if any_of(is_broken):
            chance = unadjusted.implied
            findings = [
                f"leg[{self.coupons.positions[options.coupon[i]]}], "
                + arbitrage_at(options.strike[i], options.fixing.item(i), chance[i], collapsed[i])
                for i in np.flatnonzero(is_broken).tolist()
            ]
            self._report(findings, "keep each probability within [0, 1]")

    def _paid_in_scenario(self, scenario: int) -> Array:
        vol_move = np.ravel(self.vol_shift)[scenario]
        if self._reports_in(scenario):
            self._report_arbitrage(vol_move)
        return self.paid(vol_move=vol_move)

    def _risk_by_option(self) -> dict[str, Array]:
        deviations = self.rates.deviations(self.point.vol)
        is_unfixed = self.rates.root_time > 0.0
        step = np.where(deviations > 0.0, _FORWARD_STEP * deviations, _FORWARD_STEP_WITHOUT_VOL * is_unfixed)
        vol_step = _VOL_STEP * self.point.vol
        value, up, down = self.paid(), self.paid(forward_move=step), self.paid(forward_move=-step)
        across_vols = self.paid(vol_move=vol_step) - self.paid(vol_move=-vol_step)
        across_slopes = self.paid(slope_move=_SLOPE_STEP) - self.paid(slope_move=-_SLOPE_STEP)
        return {
            "value": value,
            "delta": np.where(step > 0.0, (up - down) / (2.0 * step), 0.0),
            "gamma": np.where(deviations > 0.0, (up + down - 2.0 * value) / step**2, 0.0),
            "vega": np.where(vol_step > 0.0, across_vols / (2.0 * vol_step), 0.0),
            "skew_sensitivity": across_slopes / (2.0 * _SLOPE_STEP),
        }

    def readings(self) -> dict[str, Array]:
        with np.errstate(all="ignore"):
            unadjusted = self._unadjusted()
            plain_per_digital, cash_per_digital = self.amounts(plain=0.0, cash=1.0)
            _, digitals = self.amounts(self.options.plain, self.options.cash)
            return {
                "paid": self.paid(),
                "skew": digitals * (unadjusted.digital - unadjusted.flat_digital),
                "probability": plain_per_digital * unadjusted.plain + cash_per_digital * unadjusted.implied,
                "forward": self.rates.forward,
                "time": self.rates.root_time**2,
                "volatility": self.point.vol,
                "slope": self.point.slope,
                "tilt": self.rates.adjustment,
            }
