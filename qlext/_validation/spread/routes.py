"""Routes to the price of a spread on lognormal legs or two smiles, and when each can be trusted."""

from collections.abc import Callable

from qlext._validation.leg_smile import LegSmile
from qlext._validation.routes import Relation, Route, first_doubt, is_installed
from qlext._validation.spread.conditional import conditional_black, under_rule
from qlext._validation.spread.legs import SHARED_RULE, Bound, SpreadLegs
from qlext._validation.spread.lognormal import LognormalLegs
from qlext._validation.spread.simulated_copula import simulated_copula
from qlext.models import Lognormal

NATIVE_ROUTES = (
    *("Kirk", "Bjerksund-Stensland", "operator splitting", "Pearson", "Choi", "Deng-Li-Zhou", "Gaussian copula"),
    *("grid", "Monte Carlo"),
)

# The native engines' errors, and where each can be trusted, were set by experiment. docs/cross-validation.md lists
# them. Errors are of the spread's width, or of a digital's cash amount.
_SHARP_OF_WIDTH = 2e-6  # Pearson and Choi
_PEARSON_OF_CASH, _CHOI_OF_CASH, _ROUGH_OF_CASH = 2e-6, 5e-5, 1e-2
_CLOSED_FORM_OF_WIDTH = 1e-9
_KIRK_OF_WIDTH, _EXPANSION_OF_WIDTH, _COARSE_OF_WIDTH = 1e-2, 1e-3, 5e-3
_CHOI_SETTINGS = 60.0, 150  # its lambda, and the most nodes
_LEAST_STD_DEV = 1e-3
_PEARSON_MOST_STD_DEV, _PEARSON_MOST_CORRELATION = 2.0, 0.995
_CHOI_MOST_STD_DEV, _COPULA_MOST_STD_DEV, _MONTE_CARLO_MOST_STD_DEV = 0.6, 1.0, 1.5
_MOST_STD_DEV_RATIO, _MOST_CORRELATION = 10.0, 0.96  # for Choi and the copula
_SMILE_ACCURACY = 1e-8  # of the amounts at stake: `SmileSpreadEngine`'s own, on flat smiles


def _hermite_doubt(model: LognormalLegs, most_std_dev: float) -> str:
    """For Choi's engine and the copula's, which both integrate on Gauss-Hermite nodes."""
    small, large = sorted((model.s1, model.s2))
    is_moderate = _LEAST_STD_DEV <= small <= large <= most_std_dev and large <= _MOST_STD_DEV_RATIO * small
    return first_doubt(
        (not is_moderate, "unreliable at these vols"),
        (abs(model.rho) > _MOST_CORRELATION, "unreliable this near correlation +-1"),
    )


def _pearson_doubt(model: LognormalLegs) -> str:
    small, large = sorted((model.s1, model.s2))
    is_moderate = _LEAST_STD_DEV <= small <= large <= _PEARSON_MOST_STD_DEV
    is_trusted = is_moderate and abs(model.rho) <= _PEARSON_MOST_CORRELATION
    return "" if is_trusted else "unreliable at these vols or correlation"


def _native_routes(
    model: LognormalLegs, bound: Bound, closed_form_of_width: float, copula: Route | None = None
) -> list[Route]:
    """``copula`` is a route on skewed smiles. With one, none of the lognormal routes decides."""
    legs = model.legs
    exact: Relation = "ceiling" if bound else "equal"
    suffix = "" if legs.trade.terms.payoff == "plain" else " (tight spread)"

    def route(name: str, price: Callable[[], tuple[float, float]], doubt: str, relation: Relation = "equal") -> Route:
        return Route(name, price, "it ignores the smiles" if copula else doubt, relation)

    def rough(engine: str, of_width: float) -> Callable[[], tuple[float, float]]:
        return lambda: (model.value(engine), model.tolerance(of_width, _ROUGH_OF_CASH))

    def sharp(engine: str, of_cash: float, *settings: object) -> Callable[[], tuple[float, float]]:
        return lambda: (model.value_from_plain(engine, *settings), model.tolerance(_SHARP_OF_WIDTH, of_cash))

    def closed_form() -> tuple[float, float]:
        return model.bjerksund_stensland(), model.tolerance(closed_form_of_width, 0.0)

    kirk_doubt = "not valid where F2 + K <= 0" if legs.f2 + legs.strike <= 0.0 else "an approximation"
    choi_doubt = _hermite_doubt(model, _CHOI_MOST_STD_DEV)
    is_too_wide = max(model.s1, model.s2) > _MONTE_CARLO_MOST_STD_DEV
    return [
        route("Kirk", rough("KirkEngine", _KIRK_OF_WIDTH), kirk_doubt),
        route("Bjerksund-Stensland", closed_form, "", "equal" if bound == "standard" else "floor"),
        route("operator splitting", rough("OperatorSplittingSpreadEngine", _EXPANSION_OF_WIDTH), kirk_doubt),
        route("Pearson" + suffix, sharp("PearsonSpreadEngine", _PEARSON_OF_CASH), _pearson_doubt(model), exact),
        route("Choi" + suffix, sharp("ChoiBasketEngine", _CHOI_OF_CASH, *_CHOI_SETTINGS), choi_doubt, exact),
        route("Deng-Li-Zhou", rough("DengLiZhouBasketEngine", _EXPANSION_OF_WIDTH), "an approximation"),
        copula
        or route("Gaussian copula", rough("GaussianCopulaSpreadEngine", _COARSE_OF_WIDTH), "a coarse quadrature"),
        route("grid", rough("Fd2dBlackScholesVanillaEngine", _COARSE_OF_WIDTH), "a coarse grid"),
        route("Monte Carlo", model.monte_carlo, "too few paths for these vols" if is_too_wide else "", exact),
    ]


def _own_routes(model: LognormalLegs, bound: Bound) -> list[Route]:
    """For what no native engine can decide."""
    legs, routes = model.legs, []
    if _pearson_doubt(model) or not is_installed("PearsonSpreadEngine"):
        exact: Relation = "ceiling" if bound else "equal"
        routes.append(Route("conditional Black", lambda: conditional_black(model), relation=exact, is_own=True))
    if bound == "optimal":
        name = "the best exercise rule"
        routes.append(Route(name, lambda: under_rule(model, legs.engines_rule()), is_own=True, shares=SHARED_RULE))
    elif bound and not is_installed("BjerksundStenslandSpreadEngine"):
        routes.append(Route("exercise rule", lambda: under_rule(model, legs.standard_rule()), is_own=True))
    return routes


def lognormal_routes(legs: SpreadLegs, bound: Bound, law: Lognormal | None = None) -> list[Route]:
    """The vols and the correlation are those of ``law``, if there is one, and otherwise the market's."""
    model = LognormalLegs(legs, law)
    return _native_routes(model, bound, _CLOSED_FORM_OF_WIDTH) + _own_routes(model, bound)


def smile_routes(legs: SpreadLegs) -> list[Route]:
    model = LognormalLegs(legs, accuracy=_SMILE_ACCURACY)
    smiles = [
        LegSmile.on_surface(process.blackVolatility(), legs.expiry, forward)
        for process, forward in zip(legs.processes, legs.forwards, strict=True)
    ]
    if not any(smile.is_skewed() for smile in smiles):
        return _native_routes(model, None, _SHARP_OF_WIDTH) + _own_routes(model, None)

    def copula() -> tuple[float, float]:
        return model.copula_on_smiles(), model.tolerance(_COARSE_OF_WIDTH, _ROUGH_OF_CASH)

    doubt = first_doubt(
        (any(smile.has_arbitrage() for smile in smiles), "it doesn't repair arbitrage"),
        (not model.has_one_clock, "it reads the surfaces on the curve's clock"),
    )
    native_copula = Route("Gaussian copula", copula, doubt or _hermite_doubt(model, _COPULA_MOST_STD_DEV))
    simulated = Route("simulation", lambda: simulated_copula(model, smiles), is_own=True)
    return [*_native_routes(model, None, _SHARP_OF_WIDTH, native_copula), simulated]
