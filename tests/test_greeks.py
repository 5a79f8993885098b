import pytest
import QuantLib as ql
from support import (
    CALL,
    DAYS,
    PUT,
    TODAY,
    Stock,
    derivative,
    flat_curve,
    grid_surface,
    move_to,
    mover,
    pair,
    smooth_surface,
    spread,
    svi_vol,
    vanilla,
)

import qlext
from qlext.formulas._fourier import bound, envelope

JUMPS = qlext.models.JumpDiffusion(vol1=0.2, vol2=0.1, correlation=0.5, rate1=0.5, mean1=-0.05, std_dev1=0.1)
ENGINES = {
    "quadrature": (qlext.QuadratureSpreadEngine, 1e-7),
    "closed form": (qlext.BjerksundStenslandSpreadEngine, 1e-7),
    "bound": (qlext.CaldanaFusaiSpreadEngine, 1e-7),
    "best bound": (lambda *legs: qlext.CaldanaFusaiSpreadEngine(*legs, optimize=True), 1e-4),
    "model bound": (lambda one, two, _: qlext.CaldanaFusaiSpreadEngine(one, two, model=JUMPS), 1e-5),
    "model": (lambda one, two, _: qlext.FourierSpreadEngine(one, two, model=JUMPS), 1e-5),
    "smile": (qlext.SmileSpreadEngine, 1e-3),
}
TRADES = [
    *((name, "plain", CALL, 4.0, None) for name in ENGINES),
    *((name, "plain", PUT, -9.0, (-1.1, 0.9)) for name in ENGINES if name != "best bound"),
    *((name, "cash", PUT, 6.0, (1.2, -1.1)) for name in ("quadrature", "model", "smile")),
    ("quadrature", "asset", PUT, -3.0, None),
    ("quadrature", "gap", CALL, 5.0, (-1.0, 1.1)),
    ("quadrature", "cash", CALL, 0.0, None),
    ("model", "cash", CALL, 0.0, None),
    ("closed form", "plain", PUT, -150.0, (1.0, -1.4)),
]


def time_passing(*stocks, rebuild=lambda: None):
    def move(days):
        move_to(TODAY + days)
        for stock in stocks:
            stock.rebuild_curves()
        rebuild()

    return move


@pytest.mark.parametrize(
    ("name", "kind", "side", "strike", "weights", "skewed"),
    [(*trade, False) for trade in TRADES]
    + [(*trade, True) for trade in TRADES if trade[0] not in ("best bound", "model bound", "model")],
)
def test_spread_greeks_against_moving_the_market(name, kind, side, strike, weights, skewed):
    make, tolerance = ENGINES[name]
    (one, two), correlation = pair(sloped=True), ql.SimpleQuote(0.5)
    shifts = [0.0, 0.0]

    def rebuild():
        for stock, shift, rho in zip((one, two), shifts, (-0.5, 0.3), strict=True):
            if skewed:
                stock.surface.linkTo(smooth_surface(shift, rho))

    rebuild()
    engine = make(one.process, two.process, correlation)
    option = spread(engine, kind, side, strike, weights=weights)
    moved = [option]

    def restrike(x):
        moved[0] = spread(engine, kind, side, strike + x, weights=weights)

    checks = {
        "delta1": (option.NPV, mover(one.spot), 0.05),
        "delta2": (option.NPV, mover(two.spot), 0.05),
        "delta": (option.NPV, mover(one.spot, two.spot), 0.05),
        "strikeSensitivity": (lambda: moved[0].NPV(), restrike, 0.05),
        "rho": (option.NPV, mover(one.rate), 1e-3),
        "dividendRho": (option.NPV, mover(one.dividend, two.dividend), 1e-3),
        "theta": (lambda: 365.0 * option.NPV(), time_passing(one, two, rebuild=rebuild), 1),
    }
    if name != "best bound":
        checks["gamma1"] = option.delta1, mover(one.spot), 0.05
        checks["gamma2"] = option.delta2, mover(two.spot), 0.05
        checks["crossGamma"] = option.delta1, mover(two.spot), 0.05
    if "model" not in name:
        checks["correlationSensitivity"] = option.NPV, mover(correlation), 1e-3
    if "model" not in name and not skewed:
        checks["vega1"] = option.NPV, mover(one.vol), 5e-4
        checks["vega2"] = option.NPV, mover(two.vol), 5e-4
    for greek, bump in checks.items():
        allowed = max(tolerance, 2e-5 if skewed else 0.0)
        assert getattr(option, greek)() == pytest.approx(derivative(*bump), rel=allowed, abs=0.03 * allowed), greek


@pytest.mark.parametrize("kind", ["plain", "cash"])
def test_the_pricing_equation(kind):
    one, two = pair()
    o = spread(qlext.QuadratureSpreadEngine(one.process, two.process, 0.5), kind)
    drift = 0.05 * (100.0 * o.delta1() + 96.0 * o.delta2())
    diffusion = 0.5 * (20.0**2 * o.gamma1() + 9.6**2 * o.gamma2()) + 0.5 * 20.0 * 9.6 * o.crossGamma()
    assert o.theta() + drift + diffusion == pytest.approx(0.1 * o.NPV(), abs=1e-9)


def test_delta_and_gamma_mean_what_they_mean_on_the_grid():
    one, two = pair()
    legs = one.process, two.process, 0.5
    ours, grid = (
        spread(qlext.QuadratureSpreadEngine(*legs), strike=20.0),
        spread(ql.Fd2dBlackScholesVanillaEngine(*legs, 200, 200), strike=20.0),
    )
    assert [ours.delta(), ours.gamma(), ours.theta()] == pytest.approx(
        [grid.delta(), grid.gamma(), grid.theta()], rel=2e-2
    )


def test_a_kink_at_the_forward_does_not_blow_up_gamma():
    def gamma(spot):
        stock = Stock(spot, rate=0.0, surface=grid_surface([80.0, 100.0, 120.0], [0.24, 0.2, 0.19]))
        return spread(qlext.QuadratureSpreadEngine(stock.process, Stock(96.0, rate=0.0).process, 0.5)).gamma1()

    assert [gamma(99.9), gamma(100.1)] == pytest.approx([gamma(100.0)] * 2, rel=0.02)


NAMES = [
    "delta",
    "gamma",
    "vega",
    "theta",
    "thetaPerDay",
    "rho",
    "dividendRho",
    "strikeSensitivity",
    "deltaForward",
    "elasticity",
]


@pytest.mark.parametrize("side", [CALL, PUT])
@pytest.mark.parametrize(
    ("engine", "kind"),
    [
        *((qlext.QuadratureEuropeanEngine, k) for k in ("plain", "cash", "asset", "gap")),
        *((qlext.SkewDigitalEngine, k) for k in ("cash", "asset")),
    ],
)
def test_flat_vol_greeks_are_the_analytic_engines(engine, kind, side):
    process, curve = Stock(dividend=0.02, sloped=True).process, flat_curve(0.07)
    ours = vanilla(engine(process, discount_curve=curve), kind, side, 108.0, 95.0, TODAY + 500)
    native = vanilla(ql.AnalyticEuropeanEngine(process, curve), kind, side, 108.0, 95.0, TODAY + 500)
    for name in ["NPV", *NAMES, *(["itmCashProbability"] if side == CALL else [])]:
        assert getattr(ours, name)() == pytest.approx(getattr(native, name)(), rel=1e-10), name


@pytest.mark.parametrize("kind", ["cash", "asset"])
@pytest.mark.parametrize("side", [CALL, PUT])
@pytest.mark.parametrize("step", [None, 8.0])
@pytest.mark.parametrize(
    ("style", "shift", "unit"),
    [(ql.ShiftedLognormal, 0.0, 1.0), (ql.ShiftedLognormal, 20.0, 1.0), (ql.Normal, 0.0, 100.0)],
)
def test_smile_greeks_include_the_skew_terms_own(kind, side, step, style, shift, unit):
    stock = Stock(dividend=0.02)

    def option(strike=108.0, level=0.0, tilt=0.0, days=0):
        time, strikes = (365 - days) / 365, [40.0 + 15.0 * i for i in range(10)]
        deviations = [(unit * float(svi_vol(k)) + level + tilt * (k - 108.0)) * time**0.5 for k in strikes]
        smile = ql.SplineCubicInterpolatedSmileSection(
            time, strikes, deviations, 100.0, ql.SplineCubic(), DAYS, style, shift
        )
        engine = qlext.SkewDigitalEngine(stock.process, smile=smile, step=step)
        return vanilla(engine, kind, side, strike, expiry=TODAY + 365 - days)

    def rebuilt(argument, size, start=0):
        moved = {}
        return lambda: option(**moved).NPV(), lambda x: moved.update({argument: start + x}), size

    base = option()
    for greek, bump in {
        "delta": (base.NPV, mover(stock.spot), 0.05),
        "gamma": (base.delta, mover(stock.spot), 0.05),
        "rho": (base.NPV, mover(stock.rate), 1e-3),
        "dividendRho": (base.NPV, mover(stock.dividend), 1e-3),
        "vega": rebuilt("level", 1e-3 * unit),
        "skewSensitivity": rebuilt("tilt", 1e-5 * unit),
        "strikeSensitivity": rebuilt("strike", 0.05, 108.0),
        "thetaPerDay": rebuilt("days", 1),
    }.items():
        assert getattr(base, greek)() == pytest.approx(derivative(*bump), rel=1e-6), greek


def test_greeks_are_lazy():
    class Counting(qlext.QuadratureSpreadEngine):
        calls = 0

        def greeks(self, terms):
            self.calls += 1
            return super().greeks(terms)

    one, two = pair()
    engine = Counting(one.process, two.process, 0.5)
    option = spread(engine)
    option.NPV()
    assert engine.calls == 0
    option.delta1(), option.vega2()
    assert engine.calls == 1


def test_results_that_an_engine_lacks_are_not_provided():
    one, two = pair()
    with pytest.raises(RuntimeError, match="not provided"):
        spread(qlext.CaldanaFusaiSpreadEngine(one.process, two.process, model=JUMPS)).vega1()


def test_a_weighted_digital_at_strike_zero_has_its_strike_sensitivity():
    engine = qlext.QuadratureSpreadEngine(*(leg.process for leg in pair()), 0.5)
    below, at, above = (spread(engine, "cash", strike=strike, weights=(2.0, -2.1)) for strike in (-1e-3, 0.0, 1e-3))
    assert at.strikeSensitivity() == pytest.approx((above.NPV() - below.NPV()) / 2e-3, rel=1e-6)


@pytest.mark.parametrize("name", ["quadrature", "closed form", "bound", "smile"])
@pytest.mark.parametrize("rho", [-1.0, -0.3, 0.97, 1.0])
def test_implied_correlation_round_trips_and_moves_nothing(name, rho):
    (one, two), quote = pair(), ql.SimpleQuote(0.5)
    make = ENGINES[name][0]
    option, notices = spread(make(one.process, two.process, quote)), []
    before = option.NPV()
    observer = ql.Observer(lambda: notices.append(1))
    observer.registerWith(quote), observer.registerWith(option)
    assert qlext.implied_correlation(option, spread(make(one.process, two.process, rho)).NPV()) == pytest.approx(
        rho, abs=1e-8
    )
    assert (quote.value(), option.NPV(), notices) == (0.5, before, [])


def test_implied_correlation_says_why_it_cannot():
    one, two = pair()
    engine = qlext.QuadratureSpreadEngine(one.process, two.process, 0.5)
    lowest = spread(qlext.QuadratureSpreadEngine(one.process, two.process, 1.0)).NPV()
    with pytest.raises(ValueError, match=f"from {lowest:.10g} to"):
        qlext.implied_correlation(spread(engine), 50.0)
    with pytest.raises(ValueError, match="barely changes"):
        qlext.implied_correlation(spread(engine, strike=5000.0), 0.0)
    with pytest.raises(TypeError, match="no correlation"):
        qlext.implied_correlation(spread(qlext.FourierSpreadEngine(one.process, two.process, model=JUMPS)), 6.0)


def test_a_digital_with_two_correlations_needs_a_bracket():
    legs = Stock(100.0, 0.6, 0.0).process, Stock(96.0, 0.55, 0.0).process

    def digital(rho):
        return spread(qlext.QuadratureSpreadEngine(*legs, rho), "cash", CALL, 1.0)

    grid = [i / 10 for i in range(-10, 11)]
    values = [digital(rho).NPV() for rho in grid]
    turn = values.index(min(values))
    assert 0 < turn < 20
    price = 0.5 * (values[turn] + min(values[0], values[-1]))
    with pytest.raises(ValueError, match=r"two correlations.*bracket"):
        qlext.implied_correlation(digital(0.0), price)
    for bracket in ((-1.0, grid[turn]), (grid[turn], 1.0)):
        assert digital(qlext.implied_correlation(digital(0.0), price, bracket=bracket)).NPV() == pytest.approx(
            price, abs=1e-11
        )


@pytest.mark.parametrize("strike", [-60.0, 0.0, 45.0])
@pytest.mark.parametrize("law", [{"correlation": 0.6}, {"model": JUMPS}])
def test_the_best_bounds_greeks_are_those_of_searching_again(law, strike, monkeypatch):
    one, two = Stock(100.0, 0.5), Stock(96.0, 0.9)
    option = spread(qlext.CaldanaFusaiSpreadEngine(one.process, two.process, optimize=True, **law), strike=strike)
    centre, searches, search = option.NPV(), [], bound.best_call
    for module in (bound, envelope):
        monkeypatch.setattr(module, "best_call", lambda *arguments: searches.append(1) or search(*arguments))
    delta, gamma = option.delta2(), option.gamma2()
    assert len(searches) <= 1
    move, values = mover(two.spot), []
    for step in (0.1, -0.1):
        move(step)
        values.append(option.NPV())
    assert delta == pytest.approx((values[0] - values[1]) / 0.2, rel=1e-4)
    assert gamma == pytest.approx((values[0] + values[1] - 2.0 * centre) / 0.01, rel=1e-4)


def test_the_best_bound_at_a_correlation_of_one_where_many_rules_tie():
    legs = Stock(100.0, 0.66, 0.03, 0.01).process, Stock(116.0, 0.68, 0.03, 0.01).process, 1.0
    best, exact = (
        spread(engine, strike=-6.0, expiry=TODAY + 180)
        for engine in (qlext.CaldanaFusaiSpreadEngine(*legs, optimize=True), qlext.QuadratureSpreadEngine(*legs))
    )
    assert best.correlationSensitivity() == pytest.approx(exact.correlationSensitivity(), rel=0.01)
