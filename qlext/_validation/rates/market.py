"""A rate engine's market, from the arguments that the user gave it."""

import functools
import itertools
from typing import Any, NamedTuple

import numpy as np
import QuantLib as ql

from qlext._validation.rates import adjustments, floating, forwards, smiles
from qlext._validation.rates.rate import UnfixedRate
from qlext._validation.rates.trade import Observation, RateTrade, own_fixing
from qlext._validation.rates.variance import OvernightQuotes


def _handle(given: Any, handle_class: type) -> Any:
    return given if isinstance(given, handle_class) else handle_class(given)


def _number(given: Any) -> float:
    return given.value() if isinstance(given, ql.Quote | ql.QuoteHandle) else float(given)


class UnfixedObservation(NamedTuple):
    """An observation that has yet to fix."""

    observation: Observation
    annuity: float  # its amount, discounted
    rates: list[UnfixedRate]  # one, or a spread's two


class Valuation(NamedTuple):
    """A trade on a market."""

    known_value: float  # of all that no longer depends on a vol
    known_error: float  # how far that may be off
    uncertain: list[UnfixedObservation]


class RateMarket:
    def __init__(self, arguments: dict[str, Any]) -> None:
        self.curve = _handle(arguments["discount_curve"], ql.YieldTermStructureHandle)
        self.slope: str = arguments["slope"]
        self.step: float | None = arguments["step"]
        self.clips: bool = arguments["on_arbitrage"] == "clip"

    def forward(self, observation: Observation) -> float:
        raise NotImplementedError

    def rates(self, observation: Observation) -> list[UnfixedRate]:
        """Empty if the observation has no variance left."""
        raise NotImplementedError

    def _coupon_rate(self, coupon: ql.FloatingRateCoupon | None) -> floating.CouponRate:
        """What multiplies an amount: a floating range accrual's own rate, and otherwise 1."""
        if coupon is None:
            return floating.CouponRate(mean=1.0, error=0.0, gearing=0.0, variance=0.0)
        observation = own_fixing(coupon)
        if rates := self.rates(observation):
            index_forward = forwards.index_forward(observation.index, observation.fixing)
            return floating.unfixed_coupon_rate(rates[0], index_forward, coupon.gearing(), coupon.spread())
        fixed = coupon.gearing() * self.forward(observation) + coupon.spread()
        return floating.CouponRate(mean=fixed, error=0.0, gearing=0.0, variance=0.0)

    def read(self, trade: RateTrade) -> Valuation:
        known, uncertain, error = [], [], 0.0
        for payment in trade.payments:
            annuity, coupon_rate = payment.amount * self.curve.discount(payment.date), self._coupon_rate(payment.pays)
            known.append(annuity * coupon_rate.mean)
            error += abs(annuity) * coupon_rate.error
        for _, group in itertools.groupby(trade.observations, key=lambda observation: id(observation.pays)):
            observations = list(group)
            coupon_rate = self._coupon_rate(observations[0].pays)
            for observation in observations:
                annuity = observation.amount * self.curve.discount(observation.payment)
                if not annuity:
                    continue
                error += abs(annuity) * coupon_rate.error
                if not (rates := self.rates(observation)):
                    paid = (observation.payoff(option, self.forward(observation)) for option in observation.options)
                    known += [annuity * coupon_rate.mean * payoff for payoff in paid]
                    continue
                options = floating.paying(coupon_rate, observation.options, rates[0])
                uncertain.append(UnfixedObservation(observation._replace(options=options), annuity, rates))
        return Valuation(known_value=sum(known), known_error=error + 1e-12 * sum(map(abs, known)), uncertain=uncertain)


class CapletMarket(RateMarket):
    """A `DigitalCapFloorEngine`'s."""

    def __init__(self, arguments: dict[str, Any], is_range_accrual: bool) -> None:
        super().__init__(arguments)
        self.vols = arguments["volatility"]
        if not isinstance(self.vols, ql.SmileSection):
            self.vols = _handle(self.vols, ql.OptionletVolatilityStructureHandle)
        decays = arguments["overnight_variance"] == "decaying"
        self.quotes = OvernightQuotes(decays=decays, tenor=arguments["overnight_tenor"])
        self._is_linear: bool = arguments["timing"] == "linear"
        self.changes_measure = is_range_accrual or self._is_linear

    def _is_adjusted_here(self, observation: Observation) -> bool:
        """If not, the rate is a coupon's own, and its pricer has already shifted its forward."""
        return observation.coupon is None or self._is_linear

    def forward(self, observation: Observation) -> float:
        if self._is_adjusted_here(observation):
            return forwards.unadjusted_forward(observation)
        return forwards.coupon_forward(observation.coupon)

    def rates(self, observation: Observation) -> list[UnfixedRate]:
        read = smiles.section_smile if isinstance(self.vols, ql.SmileSection) else smiles.surface_smile
        smile = read(self.vols, observation, self.quotes)
        if smile is None:
            return []
        forward = self.forward(observation)

        def adjustment() -> float:
            if not self._is_adjusted_here(observation):
                return 0.0
            start, end = forwards.rate_period(observation)
            day_counter = observation.index.dayCounter()
            return adjustments.timing_adjustment(forward, day_counter, start, end, observation.payment)

        return [UnfixedRate(forward, smile, adjustment, floors_factor=self.clips)]


def _swap_indexes(index: ql.InterestRateIndex) -> list[tuple[float, ql.SwapIndex]]:
    """Each with its gearing."""
    if isinstance(index, ql.SwapSpreadIndex):
        return [(index.gearing1(), index.swapIndex1()), (index.gearing2(), index.swapIndex2())]
    return [(1.0, index)]


class SwaptionMarket(RateMarket):
    """A `LinearTsrEngine`'s."""

    def __init__(self, arguments: dict[str, Any]) -> None:
        super().__init__(arguments)
        self.vols = _handle(arguments["volatility"], ql.SwaptionVolatilityStructureHandle)
        self.mean_reversion = _number(arguments["mean_reversion"])
        self._correlation = arguments["correlation"]
        bounds = arguments["rate_bounds"]
        self._bounds = None if bounds is None else (float(bounds[0]), float(bounds[1]))

    def correlation(self, fixing: ql.Date) -> float:
        """Dated correlations are linear between their dates, and flat beyond them."""
        if not hasattr(self._correlation, "items"):
            return _number(self._correlation)
        points = sorted((date.serialNumber(), _number(entry)) for date, entry in self._correlation.items())
        days, values = zip(*points, strict=True)
        return float(np.interp(fixing.serialNumber(), days, values))

    def forward(self, observation: Observation) -> float:
        legs = _swap_indexes(observation.index)
        return sum(gearing * forwards.index_forward(index, observation.fixing) for gearing, index in legs)

    def rates(self, observation: Observation) -> list[UnfixedRate]:
        rates = []
        for _, index in _swap_indexes(observation.index):
            smile = smiles.swaption_smile(self.vols, observation.fixing, index.tenor())
            if smile is None:
                return []
            forward = forwards.index_forward(index, observation.fixing)
            adjustment = functools.partial(
                adjustments.convexity_adjustment,
                forward=forward,
                index=index,
                fixing=observation.fixing,
                payment=observation.payment,
                mean_reversion=self.mean_reversion,
                day_counter=self.vols.dayCounter(),
            )
            rates.append(UnfixedRate(forward, smile, adjustment, self._bounds, floors_factor=self.clips))
        return rates
