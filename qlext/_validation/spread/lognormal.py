"""A lognormal spread restated for native engines.

They get futures-style processes with the legs' weighted forwards and their variances to the expiry. Native engines
differ in where they read a smile, and most take neither weights nor a separate discount curve, so the user's
processes can't be handed to them as they are.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import QuantLib as ql
import scipy

from qlext._bridge.terms import OptionTerms, contract_of
from qlext._engines.spread.legs import SpreadPricer
from qlext._market.dates import date_of
from qlext._validation.routes import engine_class, native_forward, native_future, native_option, native_payoff
from qlext.formulas._differences import spread_width
from qlext.models import Lognormal

_PATHS = 100_000
_REACH = 9.0


class Rule(NamedTuple):
    """Exercise where S1 / S2^alpha > exp(k) / E[S2^alpha]."""

    alpha: float
    k: float
    legs_swapped: bool


def rule_of(pricer: SpreadPricer, terms: OptionTerms) -> Rule:
    """The one that a Fourier bound says it used."""
    found = pricer.record(terms).details()
    return Rule(*(found[name] for name in Rule._fields))


class NativeLegs:
    """The long leg and the short, read from QuantLib directly, and not as the engines read them."""

    def __init__(self, pricer: SpreadPricer, terms: OptionTerms) -> None:
        self.terms, self.parts = terms, contract_of(terms).parts
        self.order = long, short = (0, 1) if terms.weights[0] > 0.0 else (1, 0)
        self.weights = [terms.weights[long], -terms.weights[short]]
        self.assets = pricer.assets[long], pricer.assets[short]
        self.discount = pricer.discounting.curve().handle.discount(date_of(contract_of(terms).payment))
        self.forwards = [native_forward(asset.process, terms.expiry) for asset in self.assets]
        self.f1, self.f2 = (weight * f for weight, f in zip(self.weights, self.forwards, strict=True))
        self.size = self.f1 + self.f2 + abs(terms.strike)
        self.model_time = pricer.assets[0].rates.handle.timeFromReference(terms.expiry)

    def floored(self, bound: float) -> float:
        """An undiscounted lower bound as a present value, and no less than the intrinsic one."""
        return self.discount * max(bound, 0.0, self.terms.option_type * (self.f1 - self.f2 - self.terms.strike))

    def standard_rule(self, swap: bool = False) -> Rule:
        """Bjerksund and Stensland's. The legs are swapped on request, or where it has no meaning otherwise."""
        swap = swap or self.f2 + self.terms.strike <= 0.0
        short, strike = (self.f1, -self.terms.strike) if swap else (self.f2, self.terms.strike)
        return Rule(short / (short + strike), math.log(short + strike), swap)


class Twin(NativeLegs):
    def __init__(self, pricer: SpreadPricer, terms: OptionTerms, model: Lognormal | None, floor: float) -> None:
        """``floor`` is the engine's own accuracy, relative to the amounts at stake."""
        super().__init__(pricer, terms)
        self._floor, expiry = floor, terms.expiry
        if model is None:
            self.rho = pricer.correlation.value(contract_of(terms).expiry)
            pairs = zip(self.assets, self.forwards, strict=True)
            self.s1, self.s2 = (math.sqrt(asset.surface.handle.blackVariance(expiry, f, True)) for asset, f in pairs)
        else:
            self.rho = model.correlation
            self.s1, self.s2 = ((model.vol1, model.vol2)[leg] * math.sqrt(self.model_time) for leg in self.order)
        self.width = spread_width(self.f1, self.f2, self.s1, self.s2, self.rho)
        self.processes = [native_future(self.f1, self.s1, expiry), native_future(self.f2, self.s2, expiry)]
        self.matrix = ql.Matrix([[1.0, self.rho], [self.rho, 1.0]])

    @property
    def has_one_clock(self) -> bool:
        handles = self.assets[0].rates.handle, *(asset.surface.handle for asset in self.assets)
        return len({(handle.referenceDate(), handle.dayCounter().name()) for handle in handles}) == 1

    def tolerance(self, of_width: float, of_cash: float) -> float:
        plain = abs(self.parts.plain) * (of_width * self.width + self._floor * self.size)
        return self.discount * (plain + abs(self.parts.cash) * (of_cash + 100.0 * self._floor))

    def _option(self, engine: ql.PricingEngine, payoff: ql.Payoff) -> ql.BasketOption:
        return native_option(ql.BasketOption, ql.SpreadBasketPayoff(payoff), self.terms.expiry, engine)

    def _engine(self, kind: type, processes: list[ql.BlackProcess], *settings: object) -> ql.PricingEngine:
        return kind(processes, self.matrix, *settings) if "Basket" in kind.__name__ else kind(*processes, self.rho)

    def _plain(self, kind: type, strike: float, swap: bool, *settings: object) -> float:
        """Undiscounted. With ``swap``, it is priced as the opposite option on the swapped legs."""
        sign = -1 if swap else 1
        payoff = ql.PlainVanillaPayoff(sign * self.terms.option_type, sign * strike)
        return self._option(self._engine(kind, self.processes[::sign], *settings), payoff).NPV()

    def value(self, kind: type) -> float:
        return self.discount * self._option(self._engine(kind, self.processes), native_payoff(self.terms)).NPV()

    def value_from_plain(self, kind: type, *settings: object) -> float:
        """The value from plain options at strikes of 0 or more, with tight spreads of them for any digital part."""
        (side, _, plain, cash, _), strike = self.parts, self.terms.strike

        def at(level: float) -> float:
            return self._plain(kind, level, level < 0.0, *settings)

        def spread(half: float) -> float:
            return side * (at(strike - half) - at(strike + half)) / (2.0 * half)

        half = 4e-3 * min(self.width, 0.1 * self.size) + 1e-9 * self.size
        digital = cash and (4.0 * spread(half) - spread(2.0 * half)) / 3.0
        return self.discount * ((plain and plain * at(strike)) + cash * digital)

    def closed_form(self) -> float:
        if self.terms.payoff != "plain":
            raise ValueError("it takes plain payoffs only")
        strike = self.terms.strike
        return self.floored(self._plain(engine_class("BjerksundStenslandSpreadEngine"), strike, self.f2 + strike <= 0))

    def simulated(self) -> tuple[float, float]:
        array = ql.StochasticProcessArray(self.processes, self.matrix)
        engine = ql.MCEuropeanBasketEngine(
            array, "pr", timeSteps=1, antitheticVariate=True, requiredSamples=_PATHS, seed=7
        )
        option = self._option(engine, native_payoff(self.terms))
        untaken = self.tolerance(20.0 * math.exp(3.0 * max(self.s1, self.s2)) / _PATHS, 10.0 / _PATHS)  # rare paths
        return self.discount * option.NPV(), self.discount * 5.0 * option.errorEstimate() + untaken

    def copula_on_smiles(self) -> float:
        if self.weights != [1.0, 1.0]:
            raise ValueError("it takes no weights")
        rates = self.assets[0].rates.handle
        processes = [
            ql.BlackProcess(ql.QuoteHandle(ql.SimpleQuote(f)), rates, asset.surface.handle)
            for asset, f in zip(self.assets, (self.f1, self.f2), strict=True)
        ]
        engine = self._engine(engine_class("GaussianCopulaSpreadEngine"), processes)
        return self.discount * self._option(engine, native_payoff(self.terms)).NPV() / rates.discount(self.terms.expiry)

    def _given_short_leg(
        self, level: Callable[[float], float], side: int, legs: tuple[float, float, float, float], strike: float
    ) -> tuple[float, float]:
        """The value and its error, where the option is exercised beyond ``level(S2)``: Black's formula, given S2."""
        (f1, f2, s1, s2), (_, _, plain, cash, _) = legs, self.parts
        across = s1 * math.sqrt((1.0 - self.rho) * (1.0 + self.rho))

        def given(z: float) -> tuple[float, float]:
            return f1 * math.exp(self.rho * s1 * (z - 0.5 * self.rho * s1)), f2 * math.exp(s2 * (z - 0.5 * s2))

        def integrand(z: float) -> float:
            long, short = given(z)
            trigger = level(short)
            if trigger <= 0.0 or across == 0.0:
                chance = float(side * (long - trigger) > 0.0)
                option = chance * side * (long - trigger)
            else:
                chance = ql.blackFormulaCashItmProbability(side, trigger, long, across)
                option = ql.blackFormula(side, trigger, long, across)
            paid = plain * (option + side * (trigger - short - strike) * chance) + cash * chance
            return paid * math.exp(-0.5 * z * z) / math.sqrt(2.0 * math.pi)

        def margin(z: float) -> float:
            long, short = given(z)
            return long - level(short)

        # The range is cut ever more finely toward each place where exercise comes into doubt.
        grid = np.linspace(-_REACH - s1, _REACH + max(s1, s2), 2001).tolist()
        margins = np.array(list(map(margin, grid)))
        crossings = np.flatnonzero(margins[:-1] * margins[1:] <= 0.0)[:4]
        centres = [scipy.optimize.brentq(margin, grid[i], grid[i + 1], xtol=1e-15) for i in crossings]
        centres.append(grid[abs(margins / np.array([given(z)[0] for z in grid])).argmin()])
        offsets = [0.0, *(sign * 4.0**-power for sign in (-1.0, 1.0) for power in range(12))]
        cuts = sorted({*grid[::100], *(z + offset for z in centres for offset in offsets)})
        value, error = scipy.integrate.quad(
            integrand, cuts[0], cuts[-1], points=cuts[1:-1], limit=1000, epsabs=0.0, epsrel=1e-11, full_output=1
        )[:2]
        return value, self.discount * error + self.tolerance(1e-7, 1e-7)

    def conditional_black(self) -> tuple[float, float]:
        strike, legs = self.terms.strike, (self.f1, self.f2, self.s1, self.s2)
        trigger = self.parts.trigger
        value, tolerance = self._given_short_leg(lambda short: short + trigger, self.terms.option_type, legs, strike)
        return self.discount * value, tolerance

    def exercise_rule(self, rule: Rule | None = None) -> tuple[float, float]:
        """A lower bound from its definition. By default the rule is Bjerksund and Stensland's."""
        side, strike, f1, f2, s1, s2 = self.terms.option_type, self.terms.strike, self.f1, self.f2, self.s1, self.s2
        alpha, k, swapped = rule or self.standard_rule()
        if swapped:
            side, strike, f1, f2, s1, s2 = -side, -strike, f2, f1, s2, s1

        def level(short: float) -> float:
            return math.exp(min(k + alpha * (math.log(short / f2) - 0.5 * (alpha - 1.0) * s2 * s2), 600.0))

        value, tolerance = self._given_short_leg(level, side, (f1, f2, s1, s2), strike)
        return self.floored(value), tolerance
