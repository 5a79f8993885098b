"""A lognormal spread restated for native engines.

They get futures-style processes with the legs' weighted forwards and their variances to the expiry. Native engines
differ in where they read a smile, and most take neither weights nor a separate discount curve, so the user's
processes can't be handed to them as they are.
"""

import math

import QuantLib as ql

from qlext._validation import simulation
from qlext._validation.market import correlation_on
from qlext._validation.natives import native_future, native_option
from qlext._validation.payoffs import native_payoff
from qlext._validation.routes import engine_class
from qlext._validation.spread.legs import SpreadLegs
from qlext.models import Lognormal

_EXACT_ACCURACY = 1e-12  # of F1 + F2 + |K|, as `QuadratureSpreadEngine` documents
_DIGITAL_ACCURACY = 100.0  # times that, of the cash amount, as it documents too
_PATHS = 100_000  # a fraction of a second's work
_HALF_STEP = 4e-3  # of the width, in a digital's call spread; set by experiment, between bias and the engines' noise


class LognormalLegs:
    """``s1`` and ``s2`` are the standard deviations of the legs' logarithms, and ``rho`` their correlation."""

    def __init__(self, legs: SpreadLegs, model: Lognormal | None = None, accuracy: float = _EXACT_ACCURACY) -> None:
        """``accuracy`` is the engine's own, relative to the amounts at stake."""
        self.legs, self._accuracy = legs, accuracy
        if model is None:
            self.rho = correlation_on(legs.arguments["correlation"], legs.expiry)
            self.s1, self.s2 = (
                math.sqrt(process.blackVolatility().blackVariance(legs.expiry, forward, True))
                for process, forward in zip(legs.processes, legs.forwards, strict=True)
            )
        else:
            self.rho = model.correlation
            vols = model.vol1, model.vol2
            self.s1, self.s2 = (vols[place] * math.sqrt(legs.model_time) for place in legs.order)
        long, short = legs.f1 * self.s1, legs.f2 * self.s2
        self.width = math.sqrt(max(long**2 + short**2 - 2.0 * self.rho * long * short, 0.0))  # of the spread
        self._futures = [native_future(legs.f1, self.s1, legs.expiry), native_future(legs.f2, self.s2, legs.expiry)]
        self._matrix = ql.Matrix([[1.0, self.rho], [self.rho, 1.0]])

    @property
    def has_one_clock(self) -> bool:
        """Whether the long leg's curve and both surfaces measure time alike."""
        processes = self.legs.processes
        handles = processes[0].riskFreeRate(), *(process.blackVolatility() for process in processes)
        return len({(handle.referenceDate(), handle.dayCounter().name()) for handle in handles}) == 1

    def tolerance(self, of_width: float, of_cash: float) -> float:
        legs = self.legs
        per_option = of_width * self.width + self._accuracy * legs.size
        per_digital = of_cash + _DIGITAL_ACCURACY * self._accuracy
        return legs.discount * (abs(legs.payoff.plain) * per_option + abs(legs.payoff.cash) * per_digital)

    def _option(self, engine: ql.PricingEngine, payoff: ql.Payoff | None = None) -> ql.BasketOption:
        payoff = native_payoff(self.legs.trade.terms) if payoff is None else payoff
        return native_option(ql.BasketOption, ql.SpreadBasketPayoff(payoff), self.legs.expiry, engine)

    def _engine(self, name: str, processes: list[ql.BlackProcess], *settings: object) -> ql.PricingEngine:
        kind = engine_class(name)
        return kind(processes, self._matrix, *settings) if "Basket" in name else kind(*processes, self.rho)

    def _plain(self, name: str, strike: float, swap: bool, *settings: object) -> float:
        """Undiscounted. With ``swap``, it is priced as the opposite option on the swapped legs."""
        sign = -1 if swap else 1
        payoff = ql.PlainVanillaPayoff(sign * self.legs.payoff.side, sign * strike)
        return self._option(self._engine(name, self._futures[::sign], *settings), payoff).NPV()

    def value(self, name: str) -> float:
        """Under the native engine of that name."""
        return self.legs.discount * self._option(self._engine(name, self._futures)).NPV()

    def value_from_plain(self, name: str, *settings: object) -> float:
        """The value from plain options at strikes of 0 or more, with tight spreads of them for any digital part."""
        legs, payoff = self.legs, self.legs.payoff

        def at(strike: float) -> float:
            return self._plain(name, strike, strike < 0.0, *settings)

        def spread(half: float) -> float:
            return payoff.side * (at(legs.strike - half) - at(legs.strike + half)) / (2.0 * half)

        half = _HALF_STEP * min(self.width, 0.1 * legs.size) + 1e-9 * legs.size  # never 0, nor wide beside a leg
        option = at(legs.strike) if payoff.plain else 0.0
        digital = (4.0 * spread(half) - spread(2.0 * half)) / 3.0 if payoff.cash else 0.0  # Richardson extrapolation
        return legs.discount * (payoff.plain * option + payoff.cash * digital)

    def bjerksund_stensland(self) -> float:
        legs = self.legs
        if legs.trade.terms.payoff != "plain":
            raise ValueError("it takes plain payoffs only")
        swap = legs.standard_rule().legs_swapped
        return legs.floored(self._plain("BjerksundStenslandSpreadEngine", legs.strike, swap))

    def monte_carlo(self) -> tuple[float, float]:
        processes = ql.StochasticProcessArray(self._futures, self._matrix)
        engine = ql.MCEuropeanBasketEngine(
            processes, "pr", timeSteps=1, antitheticVariate=True, requiredSamples=_PATHS, seed=7
        )
        option = self._option(engine)
        value = option.NPV()
        rare_payoff = 2.0 * math.exp(3.0 * max(self.s1, self.s2))  # in widths; it grows with a lognormal's tail
        unseen = self.tolerance(
            of_width=simulation.unseen_allowance(rare_payoff, _PATHS), of_cash=simulation.unseen_allowance(1.0, _PATHS)
        )
        sampling = simulation.STANDARD_ERRORS * option.errorEstimate()
        return self.legs.discount * value, self.legs.discount * sampling + unseen

    def copula_on_smiles(self) -> float:
        legs = self.legs
        if legs.weights != [1.0, 1.0]:
            raise ValueError("it takes no weights")
        curve = legs.processes[0].riskFreeRate()
        futures = [
            ql.BlackProcess(ql.QuoteHandle(ql.SimpleQuote(forward)), curve, process.blackVolatility())
            for process, forward in zip(legs.processes, legs.forwards, strict=True)
        ]
        value = self._option(self._engine("GaussianCopulaSpreadEngine", futures)).NPV()
        return legs.discount * value / curve.discount(legs.expiry)
