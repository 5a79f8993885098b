"""Curves that start at T+2, under each kind of day counter."""

import pytest
import QuantLib as ql
from support import CALL, DAYS, PUT, TODAY, move_to, spread, vanilla
from test_digital_caps import TARGET, constant, digital, schedule

import qlext

COUNTERS = [ql.Business252(TARGET), ql.Thirty360(ql.Thirty360.BondBasis), ql.Actual360(), DAYS]


def curve(rate, lag=2, count=DAYS):
    return ql.YieldTermStructureHandle(ql.FlatForward(lag, TARGET, rate, count))


def stock(spot, vol, lag=2, count=DAYS):
    surface = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(0, ql.NullCalendar(), vol, count))
    quote = ql.QuoteHandle(ql.SimpleQuote(spot))
    return ql.BlackScholesMertonProcess(quote, curve(0.01, lag, count), curve(0.04, lag, count), surface)


@pytest.mark.parametrize("count", COUNTERS, ids=str)
@pytest.mark.parametrize("days", [179, 182, 184])  # a Friday, a Monday and a Wednesday
@pytest.mark.parametrize("engine", ["QuadratureSpreadEngine", "SmileSpreadEngine", "CaldanaFusaiSpreadEngine"])
def test_theta_is_the_move_to_tomorrow_on_any_clock(count, days, engine):
    model = qlext.models.Lognormal(vol1=0.3, vol2=0.2, correlation=0.5)
    law = {"model": model} if engine.startswith("Caldana") else {"correlation": 0.5}
    option = spread(
        getattr(qlext, engine)(stock(100.0, 0.3, 2, count), stock(96.0, 0.2, 2, count), **law), expiry=TODAY + days
    )
    theta, before = option.theta(), option.NPV()
    assert qlext.cross_validate(option).ok
    move_to(TODAY + 1)
    assert theta == pytest.approx(365.0 * (option.NPV() - before), rel=3e-3)


@pytest.mark.parametrize("count", COUNTERS, ids=str)
@pytest.mark.parametrize("days", [2, 365])
@pytest.mark.parametrize(("kind", "side"), [("cash", CALL), ("cash", PUT), ("asset", PUT)])
def test_a_section_and_its_hedge_on_curves_that_start_late(count, days, kind, side):
    process, terms = stock(100.0, 0.3, 2, count), (kind, side, 100.5, 1.0, TODAY + days)
    section = ql.FlatSmileSection(TODAY + days, 0.3, count, TODAY, 100.0)
    option, native = (
        vanilla(qlext.SkewDigitalEngine(process, smile=section), *terms),
        vanilla(ql.AnalyticEuropeanEngine(process), *terms),
    )
    for result in ("NPV", "delta", "gamma", "vega", "rho", "dividendRho", "theta"):
        assert getattr(option, result)() == pytest.approx(getattr(native, result)(), rel=1e-9, abs=1e-12), result
    assert qlext.replicate(option, step=1e-3).NPV() == pytest.approx(option.NPV(), rel=1e-6)
    assert qlext.cross_validate(option).ok


@pytest.mark.parametrize("kind", ["cash", "asset"])
def test_a_floors_hedge_on_a_curve_that_starts_late(kind):
    rates = curve(0.03)
    floor = digital(
        ql.IborLeg([1.0], schedule(2), ql.Euribor6M(rates)),
        qlext.DigitalCapFloorEngine(rates, constant(0.008)),
        kind,
        PUT,
    )
    hedge = qlext.replicate(floor, step=1e-6)
    for day in (TODAY, TODAY + 4):
        move_to(day)
        assert hedge.NPV() == pytest.approx(floor.NPV(), abs=1e-8)
    assert qlext.cross_validate(floor).ok
