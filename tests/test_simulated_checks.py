"""`cross_validate` on every engine: no true price fails, and one that is 3% off at the money does."""

import dataclasses

import numpy as np
import pytest
import QuantLib as ql
from market_data import dax, needs_market, oil
from support import CALL, DAYS, PUT, TODAY, Stock, flat_curve, needs, smooth_surface, spread, vanilla
from test_baskets import MATRIX, dates, futures, ticket
from test_cross_validate import row, saying, verdicts_on
from test_digital_caps import digital, schedule, skewed
from test_models import MODELS, SHARP, Own
from test_swap_rates import Market

import qlext
from qlext import PriceLeg

pytestmark = pytest.mark.filterwarnings("ignore::qlext.ArbitrageWarning")

WILD = dataclasses.replace(MODELS["stochastic_volatility"], sigma=0.7, kappa=3.0)
QUICK = dataclasses.replace(WILD, sigma=4.0, kappa=100.0)
CRASHES = dataclasses.replace(MODELS["laplace_jumps"], common_rate=1.5, common_mean1=-0.2, std_dev2=0.2)


def legs():
    return futures((80.0, 72.0), (0.3, 0.25))


def smiles():
    return Stock(surface=smooth_surface()).process, Stock(96.0, surface=smooth_surface(0.03, 0.3)).process


def on_rates(make, index, engine, strike, kind="cash"):
    return digital(make([1.0], schedule(2, "1Y"), index, DAYS), engine, kind, strike=strike)


def cap(**options):
    index = ql.Euribor1Y(curve := flat_curve(0.03))
    return on_rates(
        lambda nominals, days, index, _: ql.IborLeg(nominals, days, index),
        index,
        qlext.DigitalCapFloorEngine(curve, skewed(index), **options),
        0.03,
    )


def cms():
    market = Market("shifted cube")
    return on_rates(ql.CmsLeg, market.long, market.engine(), 0.031)


def cms_spread(kind):
    market = Market("shifted cube")
    return on_rates(ql.CmsSpreadLeg, market.spread, market.engine(correlation=0.95), 0.003, kind)


def average(kind, processes, count, strike=8.0):
    return ticket(
        kind(processes, 0.9), [PriceLeg(dates(30, count)), PriceLeg(dates(30, count), weight=-1.0)], strike=strike
    )


AT_THE_MONEY = {
    qlext.QuadratureSpreadEngine: [lambda kind: spread(kind(*legs(), 0.7), strike=8.0)],
    qlext.BjerksundStenslandSpreadEngine: [lambda kind: spread(kind(*legs(), 0.7), strike=8.0)],
    qlext.CaldanaFusaiSpreadEngine: [
        lambda kind: spread(kind(*legs(), model=SHARP), strike=8.0, expiry=TODAY + 1),
        lambda kind: spread(kind(*legs(), model=CRASHES, optimize=True), side=PUT, strike=-8.0, weights=(-1.0, 1.0)),
        lambda kind: spread(kind(*legs()[::-1], model=WILD), strike=-8.0),
    ],
    qlext.FourierSpreadEngine: [
        lambda kind: spread(kind(*legs(), model=MODELS["normal_jumps"]), strike=8.0),
        lambda kind: spread(kind(*legs(), model=WILD, tolerance=1e-6), "cash", PUT, 8.0, expiry=TODAY + 1500),
        lambda kind: spread(kind(*legs(), model=QUICK), "cash", PUT, 8.0, expiry=TODAY + 3650),
        lambda kind: spread(kind(*legs(), model=dataclasses.replace(WILD, sigma=0.0, v0=0.2)), strike=8.0),
        lambda kind: spread(kind(*legs(), model=MODELS["variance_gamma"]), strike=24.0, weights=(1.2, -1.0)),
    ],
    qlext.SmileSpreadEngine: [
        lambda kind: spread(kind(*smiles(), 0.98)),
        lambda kind: spread(kind(*smiles(), -0.3), "cash", strike=15.0, weights=(-1.0, 1.2)),
    ],
    qlext.QuadratureEuropeanEngine: [lambda kind: vanilla(kind(smiles()[0]))],
    qlext.SkewDigitalEngine: [lambda kind: vanilla(kind(smiles()[0]), "cash")],
    qlext.QuadratureBasketEngine: [
        lambda kind: spread(kind(futures((90, 95, 75), (0.3,) * 3), MATRIX), strike=50.0, weights=(2.0, 1.0, -3.0)),
        lambda kind: average(kind, legs(), 21),
    ],
    qlext.SmileBasketEngine: [
        lambda kind: average(kind, smiles(), 21, strike=4.0),
        lambda kind: average(kind, legs(), 5),
        lambda kind: ticket(kind(smiles()[0]), [PriceLeg(dates(30, 12, 30))], "cash", strike=102.0),
        lambda kind: spread(kind(smiles(), 0.7)),
        lambda kind: spread(kind([*smiles(), legs()[0]], MATRIX), "cash", PUT, 70.0, weights=(2.0, 1.0, -3.0)),
    ],
    qlext.BachelierBasketEngine: [lambda kind: average(kind, futures((80.0, 72.0), (20.0, 25.0)), 5)],
    qlext.DigitalCapFloorEngine: [lambda kind: cap(), lambda kind: cap(timing="linear")],
    qlext.LinearTsrEngine: [lambda kind: cms()],
}


def check(option):
    report, verdicts = verdicts_on(option, (0.97, 1.03))
    assert report.ok and verdicts == ["fail", "fail"], report
    return report


def test_every_engine_is_listed():
    assert {kind.__name__ for kind in AT_THE_MONEY} | {"PricingEngine"} == {n for n in qlext.__all__ if "Engine" in n}


@pytest.mark.parametrize(
    ("kind", "make"),
    [pytest.param(kind, make, id=kind.__name__) for kind, makers in AT_THE_MONEY.items() for make in makers],
)
def test_three_per_cent_fails_at_the_money(kind, make):
    check(make(kind))


@needs("as_swap_spread_index")
@pytest.mark.parametrize("kind", ["cash", "plain"])
def test_cms_spreads(kind):
    assert "qlext's own" in row(check(cms_spread(kind)), "simulation").note


@needs_market
@pytest.mark.parametrize(("market", "kind"), [("bilinear", "plain"), ("bicubic", "cash"), ("oil", "plain")])
def test_repaired_smiles_on_real_surfaces(market, kind):
    if market == "oil":
        (first, expiry), (second, _), strike = oil("Brent", 3), oil("WTI", 3), 3.5
    else:
        (first, expiries), (second, _) = dax(interpolation=market), dax(0.93, interpolation=market)
        expiry, strike = expiries[5], 320.0
    report = check(spread(qlext.SmileSpreadEngine(first, second, 0.9), kind, strike=strike, expiry=expiry))
    assert "qlext's own" in row(report, "simulation").note


@needs_market
@pytest.mark.parametrize("market", ["bilinear", "bicubic", "oil"])
def test_seasoned_averages_on_real_surfaces(market):
    process, _ = oil("Brent", 3) if market == "oil" else dax(interpolation=market)
    today, spot = ql.Settings.instance().evaluationDate, process.x0()
    days = [today + 10 * step for step in range(-3, 10)]
    leg, engine = PriceLeg(days, fixings=dict.fromkeys(days[:3], spot)), qlext.SmileBasketEngine(process)
    check(ticket(engine, [leg], strike=spot))
    assert qlext.cross_validate(ticket(engine, [leg], "cash", PUT, 0.92 * spot)).ok


@needs_market
def test_no_true_digital_fails_among_the_kinks_of_real_quotes():
    process, expiry = oil("WTI", 5)
    legs, engine = [PriceLeg([expiry, expiry + 1, expiry + 2])], qlext.SmileBasketEngine(process)
    for strike in np.linspace(62.0, 78.0, 5):
        assert qlext.cross_validate(ticket(engine, legs, "cash", PUT, strike)).ok


@pytest.mark.parametrize(("kind", "weight"), [("plain", 1.0), ("cash", -2.0), ("asset", 1.0), ("gap", -2.0)])
def test_the_last_fixing_on_a_smile_has_a_native_route(kind, weight):
    leg = PriceLeg([TODAY - 1, TODAY + 200], weight=weight, fixings={TODAY - 1: 90.0})
    option = ticket(qlext.SmileBasketEngine(smiles()[0]), [leg], kind, PUT, 96.0 * weight, TODAY + 300)
    assert row(check(option), "analytic European").status == "pass"


def test_a_price_without_the_smile_fails_under_the_smile_basket():
    legs, process = [PriceLeg(dates(150, 10))], smiles()[0]
    right = ticket(qlext.SmileBasketEngine(process), legs, side=PUT, strike=85.0)
    flat = Stock(vol=process.blackVolatility().blackVol(TODAY + 155, 102.0)).process
    wrong = ticket(qlext.QuadratureBasketEngine(flat), legs, side=PUT, strike=85.0)
    assert qlext.cross_validate(right).ok
    assert qlext.cross_validate(wrong, like=right.pricingEngine()).verdict == "fail"


@pytest.mark.parametrize("seed", range(4))
def test_no_true_price_fails_under_random_jumps(seed):
    random = np.random.default_rng(seed)
    sizes = {name: random.uniform(-0.25, 0.2) for name in ("common_mean1", "common_mean2", "mean1", "mean2")}
    model = dataclasses.replace(CRASHES, **sizes, jump_law=("normal", "laplace")[seed % 2])
    engine, strike = qlext.CaldanaFusaiSpreadEngine(*legs(), model=model), random.uniform(-90.0, 60.0)
    assert qlext.cross_validate(spread(engine, strike=strike, expiry=TODAY + int(random.integers(5, 1500)))).ok


@pytest.mark.parametrize("days", [60, 1500])
def test_tails_too_heavy_to_sample_fail_no_true_price(days):
    model = dataclasses.replace(SHARP, a_plus=1.1)
    option = spread(qlext.CaldanaFusaiSpreadEngine(*legs(), model=model), strike=8.0, expiry=TODAY + days)
    assert qlext.cross_validate(option).verdict != "fail"


def test_the_simulation_sees_a_wrong_characteristic_function(monkeypatch):
    exponent = type(WILD)._exponent
    flipped = dataclasses.replace(WILD, variance_correlation1=0.25, variance_correlation2=-0.5)
    monkeypatch.setattr(type(WILD), "_exponent", lambda self, *arguments: exponent(flipped, *arguments))
    option = spread(qlext.CaldanaFusaiSpreadEngine(*legs(), model=WILD), strike=20.0)
    assert qlext.cross_validate(option).verdict == "fail"


def test_a_report_is_repeatable_and_leaves_numpys_generator_alone():
    option, state = spread(qlext.FourierSpreadEngine(*legs(), model=CRASHES)), np.random.get_state()[1].copy()
    first, second = (row(qlext.cross_validate(option), "simulation").value for _ in range(2))
    assert first == second and (np.random.get_state()[1] == state).all()


@pytest.mark.parametrize(
    ("kind", "payoff", "rows"),
    [
        (qlext.FourierSpreadEngine, "plain", 3),
        (qlext.FourierSpreadEngine, "cash", 1),
        (qlext.CaldanaFusaiSpreadEngine, "plain", 3),
    ],
)
def test_a_users_model_can_fail_and_never_passes(kind, payoff, rows):
    engine = kind(*legs(), model=Own(CRASHES.characteristic_function))
    option = spread(engine, payoff, CALL, 3.0, weights=(-1.0, 1.2))
    report = qlext.cross_validate(option)
    assert report.verdict == "unchecked" and [r.status for r in report.rows if r.decides] == ["pass"] * rows
    wrong = saying(1.001 * option.NPV(), spread(None, payoff, CALL, 3.0, weights=(-1.0, 1.2)), engine)
    assert wrong.verdict == "fail"
