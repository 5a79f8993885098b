import itertools
import math

import numpy as np
import pytest
import QuantLib as ql
from hypothesis import given
from hypothesis import strategies as st
from market_data import dax, needs_market
from support import CALL, PUT, TODAY, Stock, grid_surface, payoff, vanilla

import qlext
from qlext import formulas

kinds, sides = st.sampled_from(["plain", "cash", "asset", "gap"]), st.sampled_from([CALL, PUT])


@given(kinds, sides, st.floats(0.2, 5.0), st.floats(0.001, 1.5), st.integers(1, 10_000), st.floats(-4.0, 9.0))
def test_quadrature_is_the_analytic_price(kind, side, moneyness, vol, days, power):
    spot = 10.0**power
    process = Stock(spot, vol, 0.03, 0.01).process
    ours, native = (
        vanilla(engine(process), kind, side, moneyness * spot, 0.8 * spot, TODAY + days)
        for engine in (qlext.QuadratureEuropeanEngine, ql.AnalyticEuropeanEngine)
    )
    assert abs(ours.NPV() - native.NPV()) <= ours.errorEstimate() + 5e-15 * spot < 1e-10 * spot


def test_the_textbooks_eleven_rectangles():
    rule, deviation, mean = qlext.Midpoint(lower=1550, step=1500, points=11), 1.2504047, 7.2988930
    forward = math.exp(mean + 0.5 * deviation**2)
    assert deviation == pytest.approx(0.1723 * math.log(1418.19), abs=1e-7)  # the textbook's slip
    engine = qlext.QuadratureEuropeanEngine(Stock(forward, deviation, 0.0566, 0.0566).process, rule=rule)
    option = vanilla(engine, "cash", CALL, 1550.0, 1.0)
    nodes = option.additionalResults()["nodes"]
    assert [node["point"] for node in nodes] == list(range(2300, 17301, 1500))
    assert nodes[0]["density"] == pytest.approx(0.00013032, abs=5e-9)
    assert sum(node["product"] for node in nodes) == pytest.approx(0.45027, abs=5e-6)
    assert option.NPV() == pytest.approx(0.425493, abs=5e-7)
    assert formulas.expected_payoff(
        lambda s: s > 1550, forward, deviation, math.exp(-0.0566), rule=rule
    ) == pytest.approx(0.425493, abs=5e-7)
    true = vanilla(qlext.QuadratureEuropeanEngine(Stock(1418.19, 0.1723, 0.0566).process), "cash", CALL, 1550.0, 1.0)
    assert true.NPV() == pytest.approx(0.3706650730, abs=1e-10)


def test_gauss_legendre_spends_its_nodes_in_the_money():
    process = Stock().process
    option = vanilla(qlext.QuadratureEuropeanEngine(process, rule=qlext.GaussLegendre(32, 8)), "asset", PUT)
    assert [node["point"] < 100.0 for node in option.additionalResults()["nodes"]] == [True] * 32
    assert option.NPV() == pytest.approx(vanilla(ql.AnalyticEuropeanEngine(process), "asset", PUT).NPV(), abs=1e-10)


@pytest.mark.parametrize(
    ("function", "breakpoints", "expected"),
    [
        (lambda s: s**12, (), 100.0**12 * math.exp(66 * 0.64)),
        (lambda s: s**-9, (), 100.0**-9 * math.exp(45 * 0.64)),
        (math.log, (), math.log(100.0) - 0.32),
        (lambda s: s - 100.0, (), 0.0),
        (lambda s: abs(s - 90.0), (), 2.0 * ql.blackFormula(CALL, 90.0, 100.0, 0.8) - 10.0),
        (
            lambda s: 99.0 < s < 99.01,
            (99.0, 99.01, -5.0),
            np.subtract(*(ql.blackFormulaCashItmProbability(CALL, k, 100.0, 0.8) for k in (99.0, 99.01))),
        ),
    ],
)
def test_expected_payoff_takes_any_function(function, breakpoints, expected):
    found = formulas.expected_payoff(function, 100.0, 0.8, breakpoints=breakpoints)
    assert found == pytest.approx(expected, rel=1e-10, abs=0.0 if expected else 1e-11)


@pytest.mark.parametrize("function", [lambda s: math.nan, lambda s: math.sin(1e6 * s)])
def test_expected_payoff_refuses_what_it_cannot_integrate(function):
    with pytest.raises(ValueError, match="payoff"):
        formulas.expected_payoff(function, 100.0, 0.8)


def test_the_worked_skew_values():
    assert formulas.skew_digital(1, 100.0, 100.0, 0.2, [-0.001, 0.0]) == pytest.approx([0.499867, 0.460172], abs=5e-7)
    smile = ql.LinearInterpolatedSmileSection(1.0, [50.0, 150.0], [0.25, 0.15], 100.0)
    results = vanilla(
        qlext.SkewDigitalEngine(Stock(rate=0.0).process, smile=smile), "cash", extra=1.0
    ).additionalResults()
    found = [results[key] for key in ("flat_value", "skew_term", "volatility", "slope")]
    assert found == pytest.approx([0.460172, 0.499867 - 0.460172, 0.2, -0.001], abs=1e-6)


SECTIONS = {
    "sabr": lambda: ql.SabrSmileSection(TODAY + 365, 100.0, [2.0, 0.5, 0.4, -0.3]),
    "shifted sabr": lambda: ql.SabrSmileSection(1.0, 100.0, [2.0, 0.5, 0.4, -0.3], 30.0),
    "normal sabr": lambda: ql.SabrSmileSection(1.0, 100.0, [2.0, 0.5, 0.4, -0.3], 0.0, ql.Normal),
    "svi": lambda: ql.SviSmileSection(1.0, 100.0, [0.025, 0.06, 0.25, -0.5, 0.02]),
    "linear": lambda: ql.LinearInterpolatedSmileSection(1.0, [50.0, 100.0, 150.0], [0.3, 0.2, 0.18], 100.0),
}


@pytest.mark.parametrize("name", SECTIONS)
@pytest.mark.parametrize("slope", ["central", "forward", "backward"])
def test_sections_give_the_strike_derivative_of_their_own_prices(name, slope):
    smile = SECTIONS[name]()
    engine = qlext.SkewDigitalEngine(Stock(rate=0.03, dividend=0.03).process, smile=smile, slope=slope)
    for strike, side in itertools.product((80.0, 115.0), (CALL, PUT)):
        cash = side * (smile.optionPrice(strike - 1e-3, side) - smile.optionPrice(strike + 1e-3, side)) / 2e-3
        asset = side * smile.optionPrice(strike, side) + strike * cash
        for kind, expected, scale in (("cash", 3.0 * cash, 3.0), ("asset", asset, strike)):
            option = vanilla(engine, kind, side, strike)
            assert option.NPV() == pytest.approx(
                math.exp(-0.03) * expected, abs=scale * (1e-8 if slope == "central" else 2e-5)
            )
            assert qlext.replicate(option, step=1e-2).NPV() == pytest.approx(option.NPV(), abs=scale * 2e-5)


def test_a_section_for_another_expiry_is_refused():
    for name in ("sabr", "svi"):
        with pytest.raises(ValueError, match="expires"):
            vanilla(qlext.SkewDigitalEngine(Stock().process, smile=SECTIONS[name]()), "cash", expiry=TODAY + 500).NPV()


@given(st.floats(-6.0, 9.0))
def test_the_default_step_is_scale_free(power):
    def price(scale):
        smile = ql.SviSmileSection(1.0, scale, [0.025, 0.06, 0.25, -0.5, 0.02])
        return vanilla(qlext.SkewDigitalEngine(Stock(scale).process, smile=smile), "cash", CALL, 1.1 * scale).NPV()

    assert price(10.0**power) == pytest.approx(price(1.0), abs=1e-10)


@pytest.mark.parametrize("slope", ["central", "forward", "backward"])
@pytest.mark.parametrize(("strike", "inward"), [(80.0, "forward"), (120.0, "backward")])
def test_the_last_strike_is_one_sided(slope, strike, inward):
    surface = grid_surface([80.0, 100.0, 120.0], [0.24, 0.2, 0.19])
    process = Stock(surface=surface).process
    ours, expected = (vanilla(qlext.SkewDigitalEngine(process, slope=s), "cash", CALL, strike) for s in (slope, inward))
    assert ours.NPV() == expected.NPV()
    assert ours.additionalResults()["slope"] < 0.0 < -ours.strikeSensitivity()
    assert not surface.allowsExtrapolation()
    with pytest.raises(ValueError, match="strike 121 on 2027-06-15"):
        vanilla(qlext.SkewDigitalEngine(process), "cash", CALL, 121.0).NPV()


def test_arbitrage_policies():
    process = Stock(rate=0.0, surface=grid_surface([90.0, 99.0, 101.0, 110.0], [0.3, 0.3, 0.2, 0.2])).process
    with pytest.warns(qlext.ArbitrageWarning, match="strike 100 on 2027-06-15") as caught:
        option = vanilla(qlext.SkewDigitalEngine(process), "cash", extra=1.0)
        assert option.NPV() == pytest.approx(qlext.replicate(option, step=1e-3).NPV(), abs=2e-6)
        assert option.NPV() > 1.0 and option.delta() and option.additionalResults()
    assert [warning.filename for warning in caught] == [__file__]
    clipped = qlext.SkewDigitalEngine(process, on_arbitrage="clip")
    assert [vanilla(clipped, "cash", side, extra=1.0).NPV() for side in (CALL, PUT)] == [1.0, 0.0]
    assert sum(vanilla(clipped, "asset", side).NPV() for side in (CALL, PUT)) == pytest.approx(100.0)
    with pytest.raises(ValueError, match="strike 100 on 2027-06-15"):
        vanilla(qlext.SkewDigitalEngine(process, on_arbitrage="raise"), "cash").NPV()
    with pytest.warns(qlext.ArbitrageWarning, match=r"index \[1\]"):
        formulas.skew_digital(1, 100.0, 100.0, 0.2, [0.0, -0.05])


def test_bad_vols_name_the_strike_and_date():
    surface = grid_surface([80.0, 100.0], [0.4, 0.1])
    surface.enableExtrapolation()
    for stock, engine in itertools.product(
        (Stock(surface=surface), Stock(vol=-0.2)), (qlext.SkewDigitalEngine, qlext.QuadratureEuropeanEngine)
    ):
        with pytest.raises(ValueError, match=r"strike 150 on 2027-06-15 is (nan|-0\.2)"):
            vanilla(engine(stock.process), "cash", CALL, 150.0).NPV()


@pytest.mark.parametrize("engine", [qlext.SkewDigitalEngine, qlext.QuadratureEuropeanEngine])
def test_certain_outcomes(engine):
    stock = Stock(rate=0.05)
    assert vanilla(engine(stock.process), "cash", CALL, -5.0).NPV() == pytest.approx(3.0 * math.exp(-0.05))
    assert vanilla(engine(stock.process), "asset", CALL, 0.0).NPV() == pytest.approx(100.0)
    assert vanilla(engine(stock.process), "asset", PUT, 0.0).NPV() == 0.0
    ql.Settings.instance().includeReferenceDateEvents = True
    options = [vanilla(engine(stock.process), "cash", CALL, strike, expiry=TODAY) for strike in (99.0, 100.0)]
    assert [(option.NPV(), option.delta(), option.gamma()) for option in options] == [(3.0, 0.0, 0.0), (0.0, 0.0, 0.0)]


@pytest.mark.parametrize("kind", ["cash", "asset"])
@pytest.mark.parametrize("side", [CALL, PUT])
@pytest.mark.parametrize("cash", [3.0, -3.0])
def test_sub_and_super_hedges_bound_the_payoff_everywhere(kind, side, cash):
    stock = Stock(vol=0.0, rate=0.0)
    option = vanilla(qlext.SkewDigitalEngine(stock.process), kind, side, 100.0, cash)
    under, over = (qlext.replicate(option, step=2.0, side=bound) for bound in ("sub", "super"))
    assert all(type(position.instrument).__module__.startswith("QuantLib") for position in under.positions)
    for spot in (50.0, 98.0, 99.5, 100.0, 100.5, 102.0, 150.0):
        stock.spot.setValue(spot)
        paid = payoff(kind, side, 100.0, cash)(spot)
        assert under.NPV() - 1e-11 <= paid <= over.NPV() + 1e-11
        assert abs(spot - 100.0) < 2.0 or over.NPV() - under.NPV() < 1e-10


@needs_market
@pytest.mark.filterwarnings("ignore::qlext.ArbitrageWarning")
def test_dax_digitals_are_spreads_of_native_vanillas():
    process, expiries = dax()
    native = ql.AnalyticEuropeanEngine(process)
    for expiry, side, (strike, step) in itertools.product(
        expiries, (CALL, PUT), ((3700.0, 0.5), (4450.0, 0.5), (4500.0, 0.005), (5300.0, 0.5))
    ):
        low, high = (vanilla(native, "plain", side, strike + x * step, expiry=expiry).NPV() for x in (-0.5, 0.5))
        for width in (step, None if strike != 4500.0 else step):
            ours = vanilla(qlext.SkewDigitalEngine(process, step=width), "cash", side, strike, 1.0, expiry)
            assert ours.NPV() == pytest.approx(side * (low - high) / step, abs=1e-6)


@needs_market
def test_the_three_slopes_at_a_dax_pillar():
    process, _ = dax()
    expiry = ql.Settings.instance().evaluationDate + 524
    found = [
        vanilla(qlext.SkewDigitalEngine(process, slope=s), "cash", CALL, 4500.0, 1.0, expiry).NPV()
        for s in ("backward", "central", "forward")
    ]
    assert found == pytest.approx([0.470, 0.551, 0.632], abs=6e-4)
