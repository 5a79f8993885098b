import json

import pytest
import QuantLib as ql
from support import PUT, TODAY, Stock, flat_curve, grid_surface, needs, pair, smooth_surface, spread, vanilla

import qlext


def legs(correlation=0.5, **options):
    one, two = pair(**options)
    return one.process, two.process, correlation


def row(report, name):
    (found,) = [row for row in report.rows if row.route.startswith(name)]
    return found


@pytest.mark.parametrize(
    "make",
    [
        lambda: spread(qlext.QuadratureSpreadEngine(*legs(sloped=True))),
        lambda: spread(qlext.QuadratureSpreadEngine(*legs(1.0)), "cash"),
        lambda: spread(
            qlext.QuadratureSpreadEngine(*legs(), discount_curve=flat_curve(0.01)), "gap", PUT, weights=(-1.0, 1.2)
        ),
        lambda: spread(qlext.BjerksundStenslandSpreadEngine(*legs()), strike=60.0),
        lambda: spread(qlext.CaldanaFusaiSpreadEngine(*legs(), optimize=True), side=PUT, strike=-30.0),
        lambda: spread(qlext.SmileSpreadEngine(*legs()), "cash"),
        lambda: spread(
            qlext.FourierSpreadEngine(*legs()[:2], model=qlext.models.Lognormal(vol1=0.3, vol2=0.2, correlation=0.1))
        ),
        lambda: vanilla(qlext.QuadratureEuropeanEngine(Stock(surface=smooth_surface()).process), "cash"),
        lambda: vanilla(qlext.SkewDigitalEngine(Stock(surface=smooth_surface()).process), "asset", PUT),
        lambda: vanilla(
            qlext.SkewDigitalEngine(Stock(surface=smooth_surface()).process, slope="forward", step=2.0), "cash"
        ),
        lambda: vanilla(
            qlext.SkewDigitalEngine(Stock(surface=grid_surface([80.0, 100.0], [0.22, 0.2])).process), "cash"
        ),
        lambda: vanilla(qlext.SkewDigitalEngine(Stock().process), "cash", expiry=TODAY - 1),
    ],
)
def test_right_prices_pass_and_the_instrument_is_untouched(make):
    option = make()
    engine, value, notices = option.pricingEngine(), option.NPV(), []
    observer = ql.Observer(lambda: notices.append(1))
    observer.registerWith(option)
    report = qlext.cross_validate(option)
    assert report.ok, report
    assert (option.pricingEngine(), option.NPV(), notices, report.value) == (engine, value, [], value)


@pytest.mark.parametrize("kind", ["plain", "cash"])
def test_wrong_prices_fail(kind):
    rule = qlext.GaussLegendre(3, 4)
    for option in (
        spread(qlext.QuadratureSpreadEngine(*legs(), rule=rule), kind),
        vanilla(qlext.QuadratureEuropeanEngine(Stock().process, rule=rule), kind),
    ):
        report = qlext.cross_validate(option)
        assert (report.ok, report.verdict) == (False, "fail")


def test_a_digital_that_drops_the_skew_fails():
    process = Stock(surface=smooth_surface()).process
    flat = vanilla(qlext.QuadratureEuropeanEngine(process), "cash")
    assert qlext.cross_validate(flat, like=qlext.SkewDigitalEngine(process)).verdict == "fail"


@needs("PearsonSpreadEngine")
def test_pearsons_negative_strike_put_is_marked_and_does_not_decide():
    report = qlext.cross_validate(spread(qlext.QuadratureSpreadEngine(*legs()), side=PUT, strike=-100.0))
    pearson = row(report, "Pearson")
    assert report.ok and not pearson.decides and pearson.difference > 1.0 and "negative" in pearson.note


@needs("ChoiBasketEngine")
def test_a_bound_is_judged_as_a_bound():
    market = Stock(100.0, 0.5).process, Stock(96.0, 0.5).process, 0.3
    option = spread(qlext.BjerksundStenslandSpreadEngine(*market), strike=40.0)
    choi = row(report := qlext.cross_validate(option), "Choi")
    assert report.ok and choi.difference > choi.tolerance
    assert not qlext.cross_validate(option, like=qlext.QuadratureSpreadEngine(*market)).ok


def test_no_native_route_means_no_pass():
    class Own(qlext.PricingEngine):
        def calculate(self, terms):
            return 1.0

    model = qlext.models.VarianceGamma(a_plus=20.0, a_minus=24.0, weight=0.4, rate=10.0)
    for option in (spread(qlext.CaldanaFusaiSpreadEngine(*legs()[:2], model=model)), vanilla(Own())):
        report = qlext.cross_validate(option)
        assert (report.ok, report.verdict) == (False, "unchecked")
        assert "no native route" in str(report)


def test_rows_say_what_happened_in_every_form(monkeypatch):
    monkeypatch.delattr(ql, "DengLiZhouBasketEngine", raising=False)
    report = qlext.cross_validate(spread(qlext.QuadratureSpreadEngine(*legs()), "cash"))
    assert [row(report, name).status for name in ("Kirk", "Deng", "grid", "Monte")] == [
        "refused",
        "missing",
        "info",
        "pass",
    ]
    records = json.loads(json.dumps(report.records(), allow_nan=False))
    assert len(records) == 9 == len(str(report).splitlines()) - 2 == report._repr_html_().count("<tr>") - 1
    assert {"value", "difference", "tolerance", "seconds"} <= set(records[0])
