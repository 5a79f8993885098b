import math

import numpy as np
import pytest
import QuantLib as ql
from support import (
    CALL,
    PUT,
    TODAY,
    Stock,
    market_of,
    needs,
    pair,
    processes_for,
    reference,
    scale_of,
    smooth_surface,
    spread,
    vanilla,
)

import qlext
from qlext import formulas


def published(rule, side=CALL, strike=40.0):
    engine = qlext.QuadratureSpreadEngine(Stock(146.0, 0.25).process, Stock(116.0, 0.25).process, 0.55, rule=rule)
    return spread(engine, "cash", side, strike, 1.0)


@pytest.mark.parametrize(
    ("rule", "value"),
    [(qlext.GaussLegendre(16, 4), 0.3587816305), (qlext.GaussLegendre(32, 5), 0.3588114823), (None, 0.3588117549)],
)
def test_van_den_bergs_digital(rule, value):
    option = published(rule)
    assert option.NPV() == pytest.approx(value, abs=1e-10)
    assert abs(value - 0.3588117549) - 1e-10 <= option.errorEstimate() < abs(value - 0.3588117549) + 2e-10


def test_the_published_first_node():
    node = published(qlext.GaussLegendre(16, 4)).additionalResults()["nodes"][0]
    m = math.log((node["point"] - 40.0) / (116.0 * math.exp(0.05 - 0.25**2 / 2))) / 0.25
    assert m == pytest.approx(-8.175308, abs=1e-6)
    assert node["product"] == pytest.approx(5.88577e-18, rel=1e-5, abs=0.0)


@pytest.mark.parametrize("side", [CALL, PUT])
def test_the_fixed_rule_is_finite_where_the_logarithm_is_not(side):
    option = published(qlext.GaussLegendre(200, 8), side, 130.0)
    assert option.additionalResults()["nodes"][0]["point"] < 130.0
    assert option.NPV() == pytest.approx(published(None, side, 130.0).NPV(), abs=1e-7)


@pytest.mark.parametrize("rule", [None, qlext.GaussLegendre(24, 6)])
def test_error_estimates_are_honest_on_every_reference_row(rule):
    for row in reference()[:: 1 if rule is None else 3]:
        engine = qlext.QuadratureSpreadEngine(*processes_for(row), row["correlation"], rule=rule)
        for kind, column, scale, limit in (("plain", "put", scale_of(row), 1e-12), ("cash", "digital_put", 1.0, 1e-10)):
            option = spread(engine, kind, PUT, row["strike"], 1.0)
            assert abs(option.NPV() - row[column]) <= option.errorEstimate()
            assert rule or option.errorEstimate() < limit * scale


@pytest.mark.parametrize(("kind", "extra"), [("asset", 0.0), ("gap", 9.0)])
@pytest.mark.parametrize("side", [CALL, PUT])
def test_asset_and_gap_payoffs_against_simulation(kind, extra, side):
    one, two = pair()
    array = ql.StochasticProcessArray([one.process, two.process], [[1.0, 0.5], [0.5, 1.0]])
    native = spread(
        ql.MCEuropeanBasketEngine(array, "ld", timeSteps=1, requiredSamples=2**15 - 1), kind, side, 4.0, extra
    )
    option = spread(qlext.QuadratureSpreadEngine(one.process, two.process, 0.5), kind, side, 4.0, extra)
    assert option.NPV() == pytest.approx(native.NPV(), abs=5e-3)


def test_caldana_and_fusais_example():
    one, two = pair()
    for engine, value in (
        (qlext.CaldanaFusaiSpreadEngine, 6.6530577702),
        (by_inversion, 6.6530577702),
        (qlext.BjerksundStenslandSpreadEngine, 6.6530577702),
        (qlext.QuadratureSpreadEngine, 6.6530651075),
    ):
        assert spread(engine(one.process, two.process, 0.5)).NPV() == pytest.approx(value, abs=1e-10)


@needs("BjerksundStenslandSpreadEngine")
def test_the_closed_form_is_quantlibs_where_that_is_valid():
    compared = 0
    for row in reference("ordinary"):
        legs = *processes_for(row), row["correlation"]
        natives = [
            spread(ql.BjerksundStenslandSpreadEngine(*legs), side=s, strike=row["strike"]).NPV() for s in (CALL, PUT)
        ]
        if row["forward2"] + row["strike"] > 0.0 and min(natives) >= 0.0:
            compared += 1
            ours = [
                spread(qlext.BjerksundStenslandSpreadEngine(*legs), side=s, strike=row["strike"]).NPV()
                for s in (CALL, PUT)
            ]
            assert ours == pytest.approx(natives, abs=1e-12)
    assert compared > 0.9 * len(reference("ordinary"))


def by_inversion(process1, process2, correlation):
    """Given a correlation, the engine would take the closed form."""
    vol1, vol2 = (process.blackVolatility().blackVol(1.0, 100.0) for process in (process1, process2))
    model = qlext.models.Lognormal(vol1=vol1, vol2=vol2, correlation=correlation)
    return qlext.CaldanaFusaiSpreadEngine(process1, process2, model=model)


def test_the_fourier_bound_is_the_closed_form_on_every_reference_row():
    for row in reference():
        option = spread(by_inversion(*processes_for(row), row["correlation"]), side=PUT, strike=row["strike"])
        assert option.NPV() == pytest.approx(
            formulas.bjerksund_stensland(-1, *market_of(row)), abs=1e-11 * scale_of(row)
        )


@pytest.mark.parametrize("days", [1, 30, 3650, 10957])
@pytest.mark.parametrize("vol", [0.0, 1e-7, 0.01, 0.9])
@pytest.mark.parametrize("strike", [-500.0, -95.99, -20.0, 0.0, 4.0, 300.0])
def test_the_fourier_bound_picks_its_own_range(days, vol, strike):
    legs = Stock(100.0, vol, 0.0).process, Stock(96.0, 0.7 * vol, 0.0).process, 0.6
    bound, closed = (
        spread(engine(*legs), strike=strike, expiry=TODAY + days).NPV()
        for engine in (by_inversion, qlext.BjerksundStenslandSpreadEngine)
    )
    assert bound == pytest.approx(closed, abs=1e-8)


def test_damping_is_used_or_refused():
    one, two = pair()
    for damping in (1e-3, 1.0, 10.0):
        option = spread(qlext.CaldanaFusaiSpreadEngine(one.process, two.process, 0.5, damping=damping))
        assert option.NPV() == pytest.approx(6.6530577702, abs=1e-9)
        assert option.additionalResults()["damping"] == damping
    for damping in (40.0, 1e4, 1e-12):
        with pytest.raises(ValueError, match="damping"):
            spread(qlext.CaldanaFusaiSpreadEngine(one.process, two.process, 0.5, damping=damping)).NPV()


def test_each_curve_keeps_its_own_day_counter_and_vols_are_read_at_the_forward():
    one, two = Stock(surface=smooth_surface()), Stock(96.0, 0.3)
    two.rates.linkTo(ql.FlatForward(TODAY, 0.02, ql.Actual360()))
    two.surface.linkTo(ql.BlackConstantVol(TODAY, ql.TARGET(), 0.3, ql.Business252(ql.TARGET())))
    expiry = TODAY + 300
    forwards = [leg.forward(expiry) for leg in (one, two)]
    deviations = [math.sqrt(leg.surface.blackVariance(expiry, f)) for leg, f in zip((one, two), forwards, strict=True)]
    option = spread(qlext.QuadratureSpreadEngine(one.process, two.process, 0.5), expiry=expiry)
    assert option.NPV() == pytest.approx(
        formulas.spread(1, 4.0, *forwards, *deviations, 0.5, one.rates.discount(expiry)), abs=1e-12
    )
    assert [option.additionalResults()[f"forward{leg}"] for leg in (1, 2)] == pytest.approx(forwards)


def test_numpys_error_state_is_respected_and_left_alone():
    one, two = Stock(surface=smooth_surface()), Stock(96.0, 0.01)
    legs, model = (one.process, two.process), qlext.models.Lognormal(vol1=0.2, vol2=0.1, correlation=0.5)
    options = [
        spread(qlext.QuadratureSpreadEngine(*legs, 0.999, rule=qlext.GaussLegendre(40, 30)), strike=900.0),
        spread(qlext.CaldanaFusaiSpreadEngine(*legs, 0.5)),
        spread(qlext.FourierSpreadEngine(*legs, model=model), "cash"),
        spread(qlext.SmileSpreadEngine(*legs, 0.5)),
        vanilla(qlext.SkewDigitalEngine(two.process), "asset", strike=147.0),
    ]
    with np.errstate(all="raise"):
        for option in options:
            assert math.isfinite(option.NPV() + option.gamma())
            assert option.additionalResults()
        assert set(np.geterr().values()) == {"raise"}
