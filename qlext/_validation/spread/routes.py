"""Routes to the price of a spread on lognormal legs or two smiles, and when each can be trusted."""

from collections.abc import Callable

from qlext._bridge.terms import OptionTerms
from qlext._engines.spread.legs import SpreadPricer
from qlext._validation.routes import Route, engine_class, first_doubt, is_installed
from qlext._validation.spread.simulated_copula import simulated_copula
from qlext._validation.spread.twin import Twin, rule_of
from qlext.models import Lognormal

_APPROXIMATE = True, "an approximation"


def lognormal_routes(
    pricer: SpreadPricer,
    terms: OptionTerms,
    *,
    bound: str = "",
    model: Lognormal | None = None,
    smiles: tuple[bool, bool] | None = None,
) -> list[Route]:
    """``smiles``, for an engine that reads them whole, says whether either is skewed, and whether repaired."""
    twin = Twin(pricer, terms, model, 1e-8 if smiles else 1e-12)
    exact = "ceiling" if bound else "equal"
    skewed, repaired = smiles or (False, False)

    def direct(name: str, of_width: float) -> Callable[[], tuple[float, float]]:
        return lambda: (twin.value(engine_class(name)), twin.tolerance(of_width, 1e-2))

    def sharp(name: str, of_cash: float, *settings: object) -> Callable[[], tuple[float, float]]:
        return lambda: (twin.value_from_plain(engine_class(name), *settings), twin.tolerance(2e-6, of_cash))

    def closed_form() -> tuple[float, float]:
        return twin.closed_form(), twin.tolerance(2e-6 if smiles else 1e-9, 0.0)

    def copula() -> tuple[float, float]:
        if skewed:
            return twin.copula_on_smiles(), twin.tolerance(5e-3, 1e-2)
        return direct("GaussianCopulaSpreadEngine", 5e-3)()

    small, large = sorted((twin.s1, twin.s2))
    other_model = skewed, "it ignores the smiles"
    invalid = twin.f2 + terms.strike <= 0.0, "not valid where F2 + K <= 0"
    extreme = not 1e-3 <= small <= large <= 1.0 or large > 10.0 * small, "unreliable at these vols"
    wide = large > 0.6, extreme[1]
    tight = abs(twin.rho) > 0.96, "unreliable this near correlation +-1"
    beyond_pearson = (
        abs(twin.rho) > 0.995 or not 1e-3 <= small <= large <= 2.0,
        "unreliable at these vols or correlation",
    )
    suffix = "" if terms.payoff == "plain" else " (tight spread)"
    pearson = Route(
        "Pearson" + suffix, sharp("PearsonSpreadEngine", 2e-6), first_doubt(other_model, beyond_pearson), exact
    )
    choi = Route(
        "Choi" + suffix,
        sharp("ChoiBasketEngine", 5e-5, 60.0, 150),
        first_doubt(other_model, extreme, wide, tight),
        exact,
    )
    copula_doubts = (
        (not skewed, "a coarse quadrature"),
        (repaired, "it doesn't repair arbitrage"),
        (not twin.has_one_clock, "it reads the surfaces on the curve's clock"),
    )
    routes = [
        Route("Kirk", direct("KirkEngine", 1e-2), first_doubt(other_model, invalid, _APPROXIMATE)),
        Route(
            "Bjerksund-Stensland", closed_form, first_doubt(other_model), "equal" if bound == "standard" else "floor"
        ),
        Route(
            "operator splitting",
            direct("OperatorSplittingSpreadEngine", 1e-3),
            first_doubt(other_model, invalid, _APPROXIMATE),
        ),
        pearson,
        choi,
        Route("Deng-Li-Zhou", direct("DengLiZhouBasketEngine", 1e-3), first_doubt(other_model, _APPROXIMATE)),
        Route("Gaussian copula", copula, first_doubt(*copula_doubts, extreme, tight)),
        Route("grid", direct("Fd2dBlackScholesVanillaEngine", 5e-3), first_doubt(other_model, (True, "a coarse grid"))),
        Route(
            "Monte Carlo",
            twin.simulated,
            first_doubt(other_model, (large > 1.5, "too few paths for these vols")),
            exact,
        ),
    ]
    if skewed:
        routes.append(Route("simulation", lambda: simulated_copula(twin), is_own=True))
    elif pearson.doubt or not is_installed("PearsonSpreadEngine"):
        routes.append(Route("conditional Black", twin.conditional_black, "", exact, is_own=True))
    if bound == "optimal":
        rule = rule_of(pricer, terms)
        routes.append(Route("the best exercise rule", lambda: twin.exercise_rule(rule), is_own=True))
    elif bound and not is_installed("BjerksundStenslandSpreadEngine"):
        routes.append(Route("exercise rule", twin.exercise_rule, is_own=True))
    return routes
