"""A rate engine's market, from the arguments that the user gave it."""

import functools
from typing import Any, NamedTuple

import numpy as np
import QuantLib as ql

from qlext._validation.rates import adjustments, forwards, smiles
from qlext._validation.rates.rate import UnfixedRate
from qlext._validation.rates.trade import Observation, RateTrade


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
    known_size: float  # the same without signs, which sets its rounding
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

    def read(self, trade: RateTrade) -> Valuation:
        known = [amount * self.curve.discount(date) for date, amount in trade.fixed_payments]
        uncertain = []
        for observation in trade.observations:
            annuity = observation.amount * self.curve.discount(observation.payment)
            if not annuity:
                continue
            if rates := self.rates(observation):
                uncertain.append(UnfixedObservation(observation, annuity, rates))
            else:
                fixing = self.forward(observation)
                known += [annuity * observation.payoff(option, fixing) for option in observation.options]
        return Valuation(known_value=sum(known), known_size=sum(map(abs, known)), uncertain=uncertain)


class CapletMarket(RateMarket):
    """A `DigitalCapFloorEngine`'s."""

    def __init__(self, arguments: dict[str, Any], is_range_accrual: bool) -> None:
        super().__init__(arguments)
        self.vols = arguments["volatility"]
        if not isinstance(self.vols, ql.SmileSection):
            self.vols = _handle(self.vols, ql.OptionletVolatilityStructureHandle)
        self.decays: bool = arguments["overnight_variance"] == "decaying"
        self.changes_measure: bool = is_range_accrual or arguments["timing"] == "linear"

    def forward(self, observation: Observation) -> float:
        if self.changes_measure:
            return forwards.unadjusted_forward(observation)
        return forwards.coupon_forward(observation.coupon)

    def decay_start(self, observation: Observation) -> ql.Date:
        """The date from which the rate's vol fades. If it never does, that is its fixing date."""
        if self.decays and observation.overnight is not None:
            return observation.overnight.fixingDates()[0]
        return observation.fixing

    def rates(self, observation: Observation) -> list[UnfixedRate]:
        read = smiles.section_smile if isinstance(self.vols, ql.SmileSection) else smiles.surface_smile
        smile = read(self.vols, self.decay_start(observation), observation.fixing)
        if smile is None:
            return []
        forward = self.forward(observation)

        def adjustment() -> float:
            if not self.changes_measure:
                return 0.0
            start, end = forwards.rate_period(observation)
            day_counter = observation.index.dayCounter()
            return adjustments.timing_adjustment(forward, day_counter, start, end, observation.payment)

        return [UnfixedRate(forward, smile, adjustment)]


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
            rates.append(UnfixedRate(forward, smile, adjustment, self._bounds))
        return rates
