"""Native routes to a spread's price, and when each can be trusted.

The lognormal routes price the same law as the engine: futures-style processes with the legs' weighted forwards
and their variances to the expiry. Native engines differ in where they read a smile, and most take neither
weights nor a separate discount curve, so the user's processes can't be handed to them as they are.
"""

import math
from collections.abc import Callable

import QuantLib as ql

from qlext._bridge.terms import OptionTerms, parts_of
from qlext._engines.routes import Route, engine_class, native_forward, native_option, native_payoff
from qlext._engines.spread.legs import SpreadPricer
from qlext.formulas._differences import spread_width
from qlext.models import Lognormal, Model

NAMES = (
    "Kirk",
    "Bjerksund-Stensland",
    "operator splitting",
    "Pearson",
    "Choi",
    "Deng-Li-Zhou",
    "Gaussian copula",
    "grid",
    "Monte Carlo",
)
_PATHS = 100_000
_APPROXIMATE = "an approximation"


class _Market:
    def __init__(self, pricer: SpreadPricer, terms: OptionTerms, model: Lognormal | None) -> None:
        self.terms, expiry = terms, terms.expiry
        long, short = (0, 1) if terms.weights[0] > 0.0 else (1, 0)
        self.weights = [terms.weights[long], -terms.weights[short]]
        self.assets = pricer.assets[long], pricer.assets[short]
        self.discount = pricer.discounting.curve().handle.discount(expiry)
        forwards = [native_forward(asset.process, expiry) for asset in self.assets]
        if model is None:
            self.rho = pricer.correlation.value()
            pairs = zip(self.assets, forwards, strict=True)
            self.s1, self.s2 = (math.sqrt(asset.surface.handle.blackVariance(expiry, f)) for asset, f in pairs)
        else:
            self.rho, root_time = model.correlation, math.sqrt(pricer.assets[0].rates.handle.timeFromReference(expiry))
            self.s1, self.s2 = ((model.vol1, model.vol2)[int(leg)] * root_time for leg in (long, short))
        self.f1, self.f2 = (weight * f for weight, f in zip(self.weights, forwards, strict=True))
        self.width = spread_width(self.f1, self.f2, self.s1, self.s2, self.rho)
        self.size = self.f1 + self.f2 + abs(terms.strike)
        # The natives price undiscounted, over one year.
        start, days = expiry - 365, ql.Actual365Fixed()
        curve = ql.YieldTermStructureHandle(ql.FlatForward(start, 0.0, days))
        self.processes = [
            ql.BlackProcess(
                ql.QuoteHandle(ql.SimpleQuote(f)),
                curve,
                ql.BlackVolTermStructureHandle(ql.BlackConstantVol(start, ql.NullCalendar(), s, days)),
            )
            for f, s in ((self.f1, self.s1), (self.f2, self.s2))
        ]
        self.matrix = ql.Matrix([[1.0, self.rho], [self.rho, 1.0]])

    def tolerance(self, of_width: float, of_cash: float) -> float:
        _, _, plain, cash, _ = parts_of(self.terms)
        return self.discount * (abs(plain) * (of_width * self.width + 1e-12 * self.size) + abs(cash) * of_cash)

    def option(self, engine: ql.PricingEngine, payoff: ql.Payoff | None = None) -> ql.BasketOption:
        return native_option(
            ql.BasketOption, ql.SpreadBasketPayoff(payoff or native_payoff(self.terms)), self.terms.expiry, engine
        )

    def value(self, engine: ql.PricingEngine) -> float:
        return self.discount * self.option(engine).NPV()

    def value_from_plain(self, engine: ql.PricingEngine) -> float:
        """The value from plain options alone, with a tight spread of them for any digital part."""
        (side, _, plain, cash, _), strike = parts_of(self.terms), self.terms.strike

        def at(level: float) -> float:
            return self.option(engine, ql.PlainVanillaPayoff(int(side), level)).NPV()

        half = 1e-3 * min(self.width, 0.1 * self.size) + 1e-9 * self.size
        digital = side * (at(strike - half) - at(strike + half)) / (2.0 * half) if cash else 0.0
        return self.discount * ((plain and plain * at(strike)) + cash * digital)

    def simulated(self) -> tuple[float, float]:
        array = ql.StochasticProcessArray(self.processes, self.matrix)
        engine = ql.MCEuropeanBasketEngine(
            array, "pr", timeSteps=1, antitheticVariate=True, requiredSamples=_PATHS, seed=7
        )
        option = self.option(engine)
        rare = self.tolerance(
            20.0 * math.exp(3.0 * max(self.s1, self.s2)) / _PATHS, 10.0 / _PATHS
        )  # paths that no sample took
        return self.discount * option.NPV(), self.discount * 5.0 * option.errorEstimate() + rare

    def copula_on_smiles(self) -> float:
        if self.weights != [1.0, 1.0]:
            raise ValueError("it takes no weights")
        expiry, rates = self.terms.expiry, self.assets[0].rates.handle
        processes = [
            ql.BlackProcess(ql.QuoteHandle(ql.SimpleQuote(f)), rates, asset.surface.handle)
            for asset, f in zip(self.assets, (self.f1, self.f2), strict=True)
        ]
        return self.value(engine_class("GaussianCopulaSpreadEngine")(*processes, self.rho)) / rates.discount(expiry)


def _first(*doubts: tuple[bool, str]) -> str:
    return next((reason for holds, reason in doubts if holds), "")


def model_routes(pricer: SpreadPricer, terms: OptionTerms, model: Model, bound: str) -> list[Route]:
    if type(model) is not Lognormal:
        return [Route(name, None, f"it doesn't price the model {type(model).__name__}") for name in NAMES]
    return lognormal_routes(pricer, terms, bound=bound, model=model)


def lognormal_routes(
    pricer: SpreadPricer,
    terms: OptionTerms,
    *,
    bound: str = "",
    model: Lognormal | None = None,
    smiles: tuple[bool, bool] | None = None,
) -> list[Route]:
    """``smiles``, for an engine that reads them whole, says whether either is skewed, and whether repaired."""
    market = _Market(pricer, terms, model)
    (p1, p2), rho, strike = market.processes, market.rho, terms.strike
    is_plain = terms.payoff == "plain"
    exact = "ceiling" if bound else "equal"
    skewed, repaired = smiles or (False, False)

    def direct(name: str, of_width: float, of_cash: float = 1e-2) -> Callable[[], tuple[float, float]]:
        arguments = ([p1, p2], market.matrix) if "Basket" in name else (p1, p2, rho)
        return lambda: (market.value(engine_class(name)(*arguments)), market.tolerance(of_width, of_cash))

    def accurate(name: str, *arguments: object) -> Callable[[], tuple[float, float]]:
        return lambda: (market.value_from_plain(engine_class(name)(*arguments)), market.tolerance(2e-6, 2e-5))

    def closed_form() -> tuple[float, float]:
        value, tolerance = direct("BjerksundStenslandSpreadEngine", 2e-6 if smiles else 1e-9)()
        return max(value, 0.0, market.discount * terms.option_type * (market.f1 - market.f2 - strike)), tolerance

    def copula() -> tuple[float, float]:
        if skewed:
            return market.copula_on_smiles(), market.tolerance(5e-3, 1e-2)
        return direct("GaussianCopulaSpreadEngine", 5e-3)()

    small, large = sorted((market.s1, market.s2))
    other_model = skewed, "it ignores the smiles"
    invalid = market.f2 + strike <= 0.0, "not valid where F2 + K <= 0"
    extreme = not 1e-3 <= small <= large <= 1.0 or large > 10.0 * small, "unreliable at these vols"
    tight = abs(rho) > 0.96, "unreliable this near correlation +-1"
    negative = strike < 2e-3 * market.width * (not is_plain), "unreliable at negative strikes"
    beyond_pearson = abs(rho) > 0.995 or not 1e-3 <= small <= large <= 2.0, "unreliable at these vols or correlation"
    suffix = "" if is_plain else " (tight spread)"
    return [
        Route(NAMES[0], direct("KirkEngine", 1e-2), _first(other_model, invalid, (True, _APPROXIMATE))),
        Route(NAMES[1], closed_form, _first(other_model, invalid), "equal" if bound == "standard" else "floor"),
        Route(
            NAMES[2], direct("OperatorSplittingSpreadEngine", 1e-3), _first(other_model, invalid, (True, _APPROXIMATE))
        ),
        Route(
            NAMES[3] + suffix,
            accurate("PearsonSpreadEngine", p1, p2, rho),
            _first(other_model, negative, beyond_pearson),
            exact,
        ),
        Route(
            NAMES[4] + suffix,
            accurate("ChoiBasketEngine", [p1, p2], market.matrix, 60.0, 150),
            _first(other_model, extreme, tight),
            exact,
        ),
        Route(NAMES[5], direct("DengLiZhouBasketEngine", 1e-3), _first(other_model, (True, _APPROXIMATE))),
        Route(
            NAMES[6],
            copula,
            _first((not skewed, "a coarse quadrature"), (repaired, "it doesn't repair arbitrage"), extreme, tight),
        ),
        Route(NAMES[7], direct("Fd2dBlackScholesVanillaEngine", 5e-3), _first(other_model, (True, "a coarse grid"))),
        Route(NAMES[8], market.simulated, _first(other_model, (large > 1.5, "too few paths for these vols")), exact),
    ]
