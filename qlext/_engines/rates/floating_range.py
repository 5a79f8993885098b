"""Range accruals whose coupons pay the rate that they observe, as plain numbers.

A coupon's own fixing L0 comes no later than each fixing L that it observes. Under the payment date's measure, with
means F0 and F, it is taken that E[L0 | L] = F0 + beta (L - F). Beta is L0's at-the-money variance over L's, in rate
units, and at most 1.
"""

import dataclasses

import numpy as np

from qlext._engines.rates.coupons import RateCoupons
from qlext._engines.rates.options import NO_MOVE, Move, RateOptions
from qlext._engines.rates.single_rate import SingleRateCoupons, central_differences
from qlext._instruments.rate_terms import FixingOptions
from qlext.formulas._arrays import Array


def plain_options(like: FixingOptions, side: float | Array, strike: Array) -> FixingOptions:
    """One plain option on each of the same rates."""
    ones = np.ones(len(strike))
    return like._replace(side=side * ones, strike=strike, per_gearing=ones, plain=ones, cash=0.0 * ones)


def options_for_beta(bounds: FixingOptions, chosen: Array, forward: Array) -> FixingOptions:
    """For the ``chosen`` bounds: the calls there, then the puts, and then a reading at each rate's ``forward``."""
    strike = np.concatenate([bounds.strike[chosen], bounds.strike[chosen], forward[chosen]])
    options = plain_options(bounds.repeated(np.tile(chosen, 3)), np.repeat([1.0, -1.0, 1.0], len(chosen)), strike)
    return options._replace(plain=np.repeat([1.0, 1.0, 0.0], len(chosen)), is_rough=True)


def _plain_values(options: RateOptions, move: Move) -> Array:
    return options.values(options.price(move)).plain


@dataclasses.dataclass(slots=True, kw_only=True)
class FloatingRange(RateCoupons):
    """Each coupon counts as one option, and nothing is certain."""

    days: SingleRateCoupons  # the same coupons, if each paid a rate of 1
    gearing: Array
    spread: Array
    own_calls: RateOptions  # on each coupon's own rate, at the money
    own_puts: RateOptions
    with_beta: Array  # the options of ``days`` whose coupon's own rate has yet to fix
    observed: RateOptions  # as `options_for_beta` lays them out

    def _rates(self, move: Move) -> Array:
        """What each coupon would pay without its range. The mean of its own rate follows by parity."""
        mean = self.own_calls.options.strike + _plain_values(self.own_calls, move) - _plain_values(self.own_puts, move)
        return self.gearing * mean + self.spread

    def _covariances(self, paid_by_day: Array, move: Move) -> Array:
        """Of each coupon's own rate with its share of days in the range."""
        bounds, chosen = self.days.options, self.with_beta
        coupon, share = bounds.coupon[chosen], bounds.cash[chosen]
        calls, puts, _ = np.split(_plain_values(self.observed, move), 3)
        _, _, deviations = np.split(self.observed.deviations(move), 3)
        own_deviations = self.own_calls.deviations(move)[coupon]
        beta = np.where(own_deviations < deviations, (own_deviations / deviations) ** 2, 1.0)
        chance_above = paid_by_day[chosen] / share
        # The mean of (L - F) where L is above the bound.
        excess_above = calls * (1.0 - chance_above) + puts * chance_above
        return np.bincount(coupon, share * beta * excess_above, len(self.gearing))

    def _paid(self, paid_by_day: Array, move: Move) -> Array:
        return self._rates(move) * self.days.shares(paid_by_day) + self.gearing * self._covariances(paid_by_day, move)

    def paid(self, move: Move = NO_MOVE) -> Array:
        return self._paid(self.days.paid(move), move)

    def paid_in_scenario(self, scenario: int) -> Array:
        move = Move(vol=np.ravel(self.vol_shift).item(scenario))
        paid = self._paid(self.days.paid_in_scenario(scenario), move)
        own = SingleRateCoupons(
            coupons=self.coupons,
            options=self.own_calls.options,
            policy=self.policy,
            vol_shift=self.vol_shift,
            on_rates=self.own_calls,
        )
        own.paid_in_scenario(scenario)  # reports a negative density, or bounds that matter, in the coupons' own rates
        return paid

    def _risk_by_option(self) -> dict[str, Array]:
        vols = np.append(self.days.on_rates.point.vol, self.own_calls.point.vol)
        return {"value": self.paid(), **central_differences(self.paid, vols)}

    def readings(self) -> dict[str, Array]:
        """Those of ``days``, but for ``skew`` and ``rate``, which are by coupon."""
        readings = self.days.readings()
        with np.errstate(all="ignore"):
            rates = self._rates(NO_MOVE)
        skew = np.bincount(self.days.options.coupon, readings["skew"], len(rates))
        return readings | {"skew": rates * skew, "rate": rates}
