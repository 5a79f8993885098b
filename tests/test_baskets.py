"""Baskets, cracks and averages: against reference prices, native engines, identities and real moves."""

import itertools

import numpy as np
import pytest
import QuantLib as ql
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate
from support import (
    CALL,
    DAYS,
    PUT,
    ROOT,
    TODAY,
    Stock,
    derivative,
    flat_curve,
    move_to,
    mover,
    needs,
    pair,
    payoff,
    read_csv,
    smooth_surface,
    spread,
    vanilla,
)

import qlext
from qlext import CashSettledOption, PriceLeg, QuadratureBasketEngine, formulas

MATRIX = [[1.0, 0.8, 0.7], [0.8, 1.0, 0.85], [0.7, 0.85, 1.0]]


def futures(forwards, vols):
    return [Stock(float(forward), float(vol), 0.0).process for forward, vol in zip(forwards, vols, strict=True)]


def ticket(engine, legs, kind="plain", side=CALL, strike=4.0, payment=None):
    return qlext.attach(CashSettledOption(payoff(kind, side, strike, 1.0), legs, payment_date=payment), engine)


def dates(first, count, step=1):
    return [TODAY + first + step * i for i in range(count)]


def numbers(text):
    return np.array(text.split(), float)


def test_three_and_four_legs_against_the_reference():
    for row in read_csv(ROOT / "tests/data/basket.csv"):
        weights, forwards = numbers(row["weights"]), numbers(row["forwards"])
        matrix = np.eye(len(weights))
        matrix[np.triu_indices(len(weights), 1)] = numbers(row["correlations"])
        engine = QuadratureBasketEngine(
            futures(forwards, numbers(row["std_devs"])),
            np.maximum(abs(matrix), abs(matrix.T)) * np.sign(matrix + matrix.T),
        )
        plain, digital = (1e-10, 1e-8) if len(weights) == 3 else (1e-8, 1e-6)
        call, cash = (spread(engine, kind, CALL, row["strike"], 1.0, weights=weights) for kind in ("plain", "cash"))
        assert call.NPV() == pytest.approx(row["call"], abs=plain * (abs(weights) @ forwards + abs(row["strike"])))
        assert cash.NPV() == pytest.approx(row["digital_call"], abs=digital)
        assert abs(call.NPV() - row["call"]) < call.errorEstimate() + 2e-9


def test_averages_against_the_reference():
    for row in read_csv(ROOT / "tests/data/average.csv"):
        engine = QuadratureBasketEngine(
            futures((row["forward1"], row["forward2"]), (row["vol1"], row["vol2"])), row["correlation"]
        )
        days = dates(int(row["first_day"]), int(row["fixings"]), int(row["step_days"]))
        call, cash = (
            ticket(engine, [PriceLeg(days), PriceLeg(days, weight=-1)], kind, CALL, row["strike"])
            for kind in ("plain", "cash")
        )
        assert call.NPV() == pytest.approx(row["call"], abs=2e-5 * row["width"])
        assert cash.NPV() == pytest.approx(row["digital_call"], abs=5e-5)
        assert abs(call.NPV() - row["call"]) < call.errorEstimate() + 4.0 * row["call_error"]
        assert call.additionalResults()["width"] == pytest.approx(row["width"], abs=1e-5)


def given_the_third_leg(formula, forwards, vols, matrix, strike):
    """S1 - S2 - S3, by integrating the exact two-leg price over the third."""
    (f1, f2, f3), (s1, s2, s3), (r12, r13, r23) = forwards, vols, (matrix[0][1], matrix[0][2], matrix[1][2])
    a, b = np.sqrt(1.0 - r13**2), np.sqrt(1.0 - r23**2)
    z = np.linspace(-8.5, 8.5, 4001)
    first, second, third = (
        f * np.exp(r * s * (z - 0.5 * r * s)) for f, r, s in ((f1, r13, s1), (f2, r23, s2), (f3, 1.0, s3))
    )
    values = formula(1, strike + third, first, second, s1 * a, s2 * b, np.clip((r12 - r13 * r23) / (a * b), -1.0, 1.0))
    return integrate.trapezoid(values * np.exp(-0.5 * z * z), z) / np.sqrt(2.0 * np.pi)


@pytest.mark.parametrize("rho", [0.9, 0.99])
@pytest.mark.parametrize("strike", [5.0, 18.0])
def test_a_boundary_that_folds_back(rho, strike):
    market = (100.0, 50.0, 40.0), (0.45, 0.7, 0.5), np.full((3, 3), rho) + (1.0 - rho) * np.eye(3)
    engine = QuadratureBasketEngine(futures(*market[:2]), market[2])
    for kind, formula, tolerance in (("plain", formulas.spread, 2e-8), ("cash", formulas.digital_spread, 1e-8)):
        option = spread(engine, kind, CALL, strike, 1.0, weights=(1, -1, -1))
        assert option.NPV() == pytest.approx(given_the_third_leg(formula, *market, strike), abs=tolerance)


@pytest.mark.parametrize("count", [3, 6, 32])
@pytest.mark.parametrize("kind", ["plain", "cash", "gap"])
def test_a_singular_matrix_that_hides_a_spread(count, kind):
    is_short = np.arange(count) % 2 == 1
    engine = QuadratureBasketEngine(
        futures(np.where(is_short, 96.0, 100.0), np.where(is_short, 0.3, 0.4)),
        np.where(is_short == is_short[:, None], 1.0, 0.6),
    )
    weights = np.where(is_short, -1.0 / is_short.sum(), 1.0 / (~is_short).sum())
    exact = spread(qlext.QuadratureSpreadEngine(*futures((100.0, 96.0), (0.4, 0.3)), 0.6), kind, PUT)
    option = spread(engine, kind, PUT, weights=weights)
    assert option.NPV() == pytest.approx(exact.NPV(), abs=1e-6)
    assert option.deltas()[is_short].sum() == pytest.approx(exact.delta2(), abs=1e-6)


def test_many_legs_against_a_simulation():
    random = np.random.default_rng(3)
    engine = QuadratureBasketEngine(
        futures(random.uniform(40, 90, 12), random.uniform(0.2, 0.6, 12)), 0.3 + 0.7 * np.eye(12)
    )
    option = spread(engine, strike=10.0, weights=random.choice([-1.0, 1.0], 12))
    assert qlext.cross_validate(option).ok and option.errorEstimate() < 3e-4 * option.additionalResults()["width"]


@needs("ChoiAsianEngine")
@pytest.mark.parametrize("side", [CALL, PUT])
def test_one_leg_is_an_asian_option(side):
    process, days = Stock(100.0, 0.35, 0.04, 0.01).process, dates(30, 12, 30)
    native = ql.DiscreteAveragingAsianOption(
        ql.Average.Arithmetic, 0.0, 0, days, payoff("plain", side, 102.0), ql.EuropeanExercise(days[-1])
    )
    native.setPricingEngine(ql.ChoiAsianEngine(process, 20.0, 1 << 13))
    assert ticket(QuadratureBasketEngine([process]), [PriceLeg(days)], "plain", side, 102.0).NPV() == pytest.approx(
        native.NPV(), abs=4e-4
    )


def test_the_worked_calendar_spread():
    rates = flat_curve(0.03)
    engine = QuadratureBasketEngine(futures((72.0, 70.0), (0.35, 0.3)), 0.95, discount_curve=rates)
    assert ticket(
        engine, [PriceLeg([TODAY + 274]), PriceLeg([TODAY + 365], weight=-1)], strike=0.0
    ).NPV() == pytest.approx(5.957, abs=5e-4)


def test_long_averages_are_grouped_within_their_error(monkeypatch):
    from qlext._engines.basket import pricer, timetable

    engine, days = QuadratureBasketEngine(futures((80.0, 72.0), (0.6, 0.5)), 0.9), dates(1, 365)
    grouped, whole = (ticket(engine, [PriceLeg(days), PriceLeg(days, weight=-1)], strike=8.0) for _ in "12")
    value, error = grouped.NPV(), grouped.errorEstimate()
    monkeypatch.setattr(pricer, "timetable", lambda days: timetable.timetable(days, 400))
    assert abs(value - whole.NPV()) < error < 2e-5 * whole.additionalResults()["width"]


SHAPES = {
    "crack": lambda: [PriceLeg([TODAY + 300], weight=w) for w in (0.667, 0.333, -1.0)],
    "calendar": lambda: [PriceLeg([TODAY + d], weight=w) for d, w in ((130, 1.0), (300, -0.5), (220, -0.45))],
    "averages": lambda: [
        PriceLeg(dates(130, 6, 9), weight=0.4),
        PriceLeg(dates(210, 5, 7), weight=0.6),
        PriceLeg(dates(130, 9, 11), weight=-1),
    ],
}


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(("kind", "side"), [("plain", CALL), ("cash", PUT), ("asset", CALL)])
@pytest.mark.parametrize("market", ["flat", "skewed", "normal"])
def test_greeks_against_moving_the_market(shape, kind, side, market):
    rate, normal = ql.SimpleQuote(0.04), market == "normal"
    stocks = [
        Stock(spot, vol * (100.0 if normal else 1.0), rate, 0.01, sloped=True)
        for spot, vol in ((100.0, 0.3), (105.0, 0.25), (96.0, 0.35))
    ]
    if market == "skewed":
        stocks[0].surface.linkTo(smooth_surface())
    quote, strike = ql.SimpleQuote(0.7), [4.0]
    matrix = [[1.0, 0.8, quote], [0.8, 1.0, 0.85], [quote, 0.85, 1.0]]
    engine = (qlext.BachelierBasketEngine if normal else QuadratureBasketEngine)(
        [stock.process for stock in stocks], matrix
    )
    option = ticket(engine, SHAPES[shape](), kind, side, payment=TODAY + 305)
    tolerance = 3e-3 if shape == "averages" and not normal else 2e-4 if market == "skewed" else 2e-5

    def check(found, value, move, step):
        assert found == pytest.approx(
            derivative(value, move, step),
            rel=tolerance,
            abs=0.02 * tolerance * abs(option.NPV()) * step / 0.3 * (step > 0.1) + 1e-8,
        )

    for leg, stock in enumerate(stocks):
        check(option.deltas()[leg], option.NPV, mover(stock.spot), 0.3)
        gammas = option.gammas()
        assert gammas[leg] == pytest.approx(
            derivative(option.deltas, mover(stock.spot), 0.3), abs=tolerance * abs(gammas).max()
        )
    vegas = option.vegas()
    assert vegas[2] == pytest.approx(
        derivative(option.NPV, mover(stocks[2].vol), 0.2 if normal else 2e-3), abs=tolerance * abs(vegas).max()
    )
    check(option.correlationSensitivities()[2, 0], option.NPV, mover(quote), 2e-3)
    check(option.rho(), option.NPV, mover(rate), 1e-3)
    check(
        option.strikeSensitivity(),
        lambda: ticket(engine, SHAPES[shape](), kind, side, strike[0], TODAY + 305).NPV(),
        lambda x: strike.__setitem__(0, 4.0 + x),
        0.1,
    )

    def age(days):
        move_to(TODAY + int(days))
        for stock in stocks:
            stock.rebuild_curves()
        if market == "skewed":
            stocks[0].surface.linkTo(smooth_surface())

    assert option.theta() == pytest.approx(365.0 * derivative(option.NPV, age, 1), rel=max(tolerance, 5e-4), abs=1e-4)


@settings(max_examples=25)
@given(
    st.lists(st.floats(-2.0, 2.0).filter(lambda w: abs(w) > 0.05), min_size=3, max_size=3),
    st.floats(-50.0, 50.0),
    st.floats(0.01, 100.0),
)
def test_parity_bounds_monotonicity_and_scale(weights, strike, scale):
    forwards, vols = np.array([100.0, 90.0, 80.0]), (0.3, 0.25, 0.4)
    engine, scaled = (QuadratureBasketEngine(futures(size * forwards, vols), MATRIX) for size in (1.0, scale))
    call, put, higher = (
        spread(engine, "plain", side, level, weights=weights).NPV()
        for side, level in ((CALL, strike), (PUT, strike), (CALL, strike + 1.0))
    )
    assert call - put == pytest.approx(forwards @ weights - strike, abs=1e-11) and min(call, put) >= 0.0
    assert higher - 1e-8 <= call <= higher + 1.0 + 1e-8
    assert spread(scaled, strike=scale * strike, weights=weights).NPV() == pytest.approx(scale * call, abs=1e-7 * scale)


@pytest.mark.parametrize("kind", [QuadratureBasketEngine, qlext.BachelierBasketEngine])
def test_an_average_through_its_life(kind):
    stock, index = (
        Stock(100.0, 0.3 if kind is QuadratureBasketEngine else 30.0, 0.04),
        ql.EquityIndex("gas", ql.NullCalendar(), *[ql.USDCurrency()] * hasattr(ql, "ChoiAsianEngine")),
    )
    days, engine = dates(10, 4, 10), kind([stock.process])
    option = ticket(engine, [PriceLeg(days, fixings=index)], strike=99.0, payment=TODAY + 45)
    view = qlext.as_native(option)
    move_to(days[1])
    with pytest.raises(ValueError, match=r"legs\[0\] has no fixing for 2026-06-25.*addFixing"):
        option.NPV()
    index.addFixing(days[0], 104.0)
    assert option.additionalResults()["known"] == 26.0
    before = view.NPV()
    index.addFixing(days[1], 110.0)
    rest = ticket(engine, [PriceLeg(days[2:], weight=0.5)], strike=99.0 - 53.5, payment=TODAY + 45)
    assert before < view.NPV() == pytest.approx(rest.NPV(), abs=1e-12)
    assert qlext.cross_validate(option).ok
    index.addFixings(days[2:], [90.0, 100.0])
    move_to(TODAY + 42)
    assert (option.NPV(), option.delta()) == (pytest.approx(2.0 * stock.rates.discount(TODAY + 45)), 0.0)
    assert option.theta() == pytest.approx(0.04 * option.NPV()) and qlext.cross_validate(option).ok
    move_to(TODAY + 45)
    assert option.NPV() == 0.0 == option.deltas()[0]


def test_fixings_before_the_curves_start():
    late = ql.YieldTermStructureHandle(ql.FlatForward(2, ql.TARGET(), 0.0, DAYS))
    stock, legs = Stock(80.0, 0.3, 0.0), [PriceLeg(dates(0, 5))]
    process = ql.BlackProcess(ql.QuoteHandle(stock.spot), late, stock.surface)
    ours, plain = (ticket(QuadratureBasketEngine([p]), legs, strike=80.0) for p in (process, stock.process))
    assert [ours.NPV(), ours.delta(), ours.vega()] == pytest.approx([plain.NPV(), plain.delta(), plain.vega()])


def test_negative_prices_under_normal_vols():
    engine = qlext.BachelierBasketEngine(futures((-5.0, 20.0), (40.0, 10.0)), 0.5)
    expected = ql.bachelierBlackFormula(CALL, -30.0, -45.0, np.sqrt(1600.0 + 400.0 - 800.0))
    option = spread(engine, strike=-30.0, weights=(1.0, -2.0))
    assert option.NPV() == pytest.approx(expected, rel=1e-13) == qlext.Book([option]).scenario_totals(vol=0.0)[0]
    assert qlext.implied_correlation(option, expected) == pytest.approx(0.5)


SPREAD_ENGINES = [
    qlext.QuadratureSpreadEngine,
    qlext.BjerksundStenslandSpreadEngine,
    qlext.CaldanaFusaiSpreadEngine,
    qlext.SmileSpreadEngine,
]


@pytest.mark.parametrize("kind", SPREAD_ENGINES)
def test_the_spread_engines_take_payment_dates_margrabe_options_and_dated_correlations(kind):
    (one, two), quote = pair(), ql.SimpleQuote(0.7)
    engine = kind(one.process, two.process, {TODAY + 165: 0.3, TODAY + 565: quote})
    fixings, plain = {}, spread(kind(one.process, two.process, 0.5), weights=(-1.0, 1.2))
    legs = [PriceLeg([TODAY + 365], weight=weight, fixings=fixings) for weight in (-1.0, 1.2)]
    option, later = ticket(engine, legs, payment=TODAY + 400), np.exp(-0.1 * 35 / 365)
    assert [option.NPV(), option.delta2()] == pytest.approx([later * plain.NPV(), later * plain.delta2()], rel=1e-9)
    assert qlext.cross_validate(option).ok
    shocked = qlext.Book([option, spread(engine)]).scenario_values(correlation={quote: 0.1})[0]
    native, ours = (ql.MargrabeOption(2, 3, ql.EuropeanExercise(TODAY + 365)) for _ in "12")
    native.setPricingEngine(ql.AnalyticEuropeanMargrabeEngine(one.process, two.process, 0.5))
    assert [qlext.attach(ours, engine).NPV(), ours.delta2()] == pytest.approx([native.NPV(), native.delta2()], rel=1e-5)
    quote.setValue(0.8)
    assert shocked == pytest.approx([option.NPV(), spread(engine).NPV()], rel=1e-7)
    move_to(TODAY + 370)
    fixings[TODAY + 365] = 50.0
    assert option.NPV() == pytest.approx(6.0 * np.exp(-0.1 * 30 / 365)) == qlext.Book([option]).values()[0]


@pytest.mark.parametrize(("kind", "side", "weight"), [*itertools.product(("cash", "asset"), (CALL, PUT), (1.0, -2.0))])
def test_a_skew_digital_that_pays_later(kind, side, weight):
    engine = qlext.SkewDigitalEngine(Stock(surface=smooth_surface()).process)
    option = ticket(engine, [PriceLeg([TODAY + 365], weight=weight)], kind, side, 101.0 * weight, TODAY + 367)
    prompt = vanilla(engine, kind, int(side * np.sign(weight)), 101.0, 1.0)
    size = np.exp(-0.05 * 2 / 365) * (weight if kind == "asset" else 1.0)
    assert [option.NPV(), option.delta(), weight * option.strikeSensitivity()] == pytest.approx(
        [size * x for x in (prompt.NPV(), prompt.delta(), prompt.strikeSensitivity())]
    )
    assert qlext.replicate(option, step=1e-3).NPV() == pytest.approx(option.NPV(), rel=1e-6)
    assert qlext.cross_validate(option).ok


def test_books_and_scenarios():
    rate = ql.SimpleQuote(0.04)
    stocks = [Stock(spot, 0.3, rate, 0.01) for spot in (100.0, 105.0, 96.0)]
    engine = QuadratureBasketEngine([stock.process for stock in stocks], MATRIX)
    trades = [ticket(engine, make()) for make in SHAPES.values()] + [spread(engine, weights=(1, 0, -1))]
    book = qlext.Book(trades)
    assert book.risk()["deltas"][1].tolist() == trades[1].deltas().tolist()
    shocked = book.scenario_values(
        spot={stocks[0].process: [0.0, 0.05]}, vol=[0.0, 0.02], rate=[0.0, 0.01], correlation=[0.0, 0.03]
    )
    assert shocked[0] == pytest.approx(book.values(), rel=1e-12)
    stocks[0].spot.setValue(105.0), rate.setValue(0.05), [stock.vol.setValue(0.32) for stock in stocks]
    engine.correlation = np.array(MATRIX) + 0.03 * (1.0 - np.eye(3))
    assert shocked[1] == pytest.approx(book.values(), rel=1e-9)


@pytest.mark.parametrize(
    ("correlation", "words"),
    [
        (np.eye(2), "wrong size, 2 x 2.*3 x 3"),
        (None, "3 x 3"),
        (-0.6, "impossible for every pair"),
        ([[1, 0.5, 0], [0.4, 1, 0], [0, 0, 1]], r"correlation\[0\]\[1\] is 0.5.*0.4"),
        ([[1, 0, 0], [0, 0.9, 0], [0, 0, 1]], r"correlation\[1\]\[1\] is 0.9"),
        ([[1, 0, 1.2], [0, 1, 0], [1.2, 0, 1]], r"correlation\[0\]\[2\] is 1.2"),
        (ql.Matrix([[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]]), "eigenvalue is -0.8"),
    ],
)
def test_bad_matrices_say_which_entry_or_eigenvalue(correlation, words):
    with pytest.raises((ValueError, TypeError), match=words):
        QuadratureBasketEngine(futures((1, 1, 1), (0.2,) * 3), correlation)


def test_what_is_refused():
    three, two = futures((100, 90, 80), (0.2,) * 3), qlext.QuadratureSpreadEngine(*futures((100, 90), (0.2, 0.2)), 0.5)

    class Own(qlext.PricingEngine):
        instrument_type, weighted = ql.BasketOption, True

        def calculate(self, terms):
            return float(len(terms.weights))

    class Scaled(qlext.QuadratureSpreadEngine):
        def calculate(self, terms):
            return 2.0 * super().calculate(terms)

    legs = [PriceLeg([TODAY + 9]), PriceLeg([TODAY + 9], weight=-1)]
    falling = ql.BlackVarianceCurve(TODAY, [TODAY + 100, TODAY + 200], [0.4, 0.2], DAYS, False)
    for make, words in (
        (lambda: spread(QuadratureBasketEngine(three, MATRIX)), "2 weights.*must have 3"),
        (lambda: spread(QuadratureBasketEngine(three, MATRIX), weights=(1, 1, -1, 0)), "4 weights"),
        (lambda: spread(Own(), weights=(1, 1, -1)), "three or more"),
        (lambda: ticket(Own(), legs), "CashSettledOption"),
        (lambda: ticket(Scaled(*three[:2], 0.5), legs), "overrides"),
        (lambda: ticket(two, [PriceLeg(dates(5, 2)), legs[1]]), "3 fixing dates"),
        (lambda: ticket(two, legs, payment=TODAY + 8), "payment_date"),
        (lambda: PriceLeg(TODAY + i % 9 for i in itertools.count()), "at most"),
        (
            lambda: ticket(
                QuadratureBasketEngine([Stock(surface=falling).process]), [PriceLeg(dates(100, 2, 100))]
            ).NPV(),
            "falls.*2026-09-23.*2027-01-01",
        ),
    ):
        with pytest.raises(ValueError, match=words):
            make()
    assert spread(type("Wide", (Own,), {"max_assets": 4})(), weights=(1, 1, -1)).NPV() == 3.0


@pytest.mark.parametrize(
    ("kind", "strike"), [("plain", 4.0), ("cash", 4.0), ("cash", -4.0), ("cash", 0.0), ("asset", 1.0)]
)
def test_weights_are_recovered(kind, strike):
    weights = (0.0, 2.0, -0.333, 1.5, 0.0)
    option = spread(
        qlext.BachelierBasketEngine(futures([1.0] * 5, [1.0] * 5), np.eye(5)), kind, PUT, strike, weights=weights
    )
    assert option.additionalResults()["weights"] == weights


def test_an_average_whose_boundary_folds_back():
    engine, days = QuadratureBasketEngine(futures((70.0, 70.0), (0.6, 0.4)), 0.95), dates(335, 30)
    put, digital = (
        ticket(engine, [PriceLeg(days), PriceLeg(days, weight=-1)], *terms, -26.0)
        for terms in (("plain", PUT), ("cash", CALL))
    )
    assert [put.NPV(), digital.NPV()] == pytest.approx(
        [0.03012, 0.99118], abs=8e-5
    )  # by Sobol points on the payoff itself
