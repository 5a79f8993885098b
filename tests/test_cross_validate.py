import dataclasses
import functools
import json

import numpy as np
import pytest
import QuantLib as ql
from support import (
    CALL,
    DAYS,
    PUT,
    TODAY,
    Stock,
    flat_curve,
    grid_surface,
    needs,
    pair,
    payoff,
    smooth_surface,
    spread,
    vanilla,
)

import qlext
from qlext import PriceLeg
from qlext._validation.cross_validate import routes_for
from qlext._validation.report import judge
from qlext._validation.routes import Route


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


def test_a_known_amount_passes():
    certain = qlext.QuadratureSpreadEngine(Stock(100.0, 0.0).process, Stock(96.0, 0.0).process, 0.5)
    assert qlext.cross_validate(spread(certain, strike=2.0)).ok
    ql.Settings.instance().includeReferenceDateEvents = True
    assert qlext.cross_validate(spread(qlext.QuadratureSpreadEngine(*legs()), strike=2.0, expiry=TODAY)).ok


@pytest.mark.parametrize("kind", ["plain", "cash", "asset", "gap"])
def test_one_asset_at_a_negative_strike(kind):
    report, verdicts = verdicts_on(vanilla(qlext.QuadratureEuropeanEngine(Stock().process), kind, strike=-5.0), [1.001])
    assert report.ok and verdicts == ["fail"]


@needs("PearsonSpreadEngine")
def test_the_sharp_routes_cover_negative_strikes():
    report = qlext.cross_validate(spread(qlext.QuadratureSpreadEngine(*legs()), side=PUT, strike=-20.0))
    assert report.ok and row(report, "Pearson").status == "pass"


def saying(price, option, like):
    """The report on an engine that gives ``price`` for the option."""

    class Says(qlext.PricingEngine):
        instrument_type, payoffs, weighted = like.instrument_type, like.payoffs, True

        def calculate(self, terms):
            return price

    return qlext.cross_validate(qlext.attach(option, Says()), like=like)


def verdicts_on(option, factors):
    """The true price's report, and the verdicts on that price times each factor, from one run of the routes."""
    like, price = option.pricingEngine(), option.NPV()
    routes = [
        dataclasses.replace(route, price=route.price and functools.cache(route.price))
        for route in routes_for(option, like, price)
        if not route.doubt and route.name != "Monte Carlo"
    ]
    return judge("", price, routes), [judge("", factor * price, routes).verdict for factor in factors]


def test_by_mutation_no_true_price_fails_and_one_a_thousandth_off_does():
    random, caught = np.random.default_rng(12), 0
    for _ in range(300):
        f1, ratio, vol1, vol2, years = random.uniform((40.0, 0.5, 0.1, 0.1, 0.05), (150.0, 1.5, 0.7, 0.7, 3.0))
        rho = random.choice([random.uniform(-0.99, 0.99), random.uniform(0.95, 0.99), 0.99])
        f2, days = f1 * ratio, int(365 * years)
        width = np.sqrt(days / 365 * ((f1 * vol1) ** 2 + (f2 * vol2) ** 2 - 2.0 * rho * f1 * f2 * vol1 * vol2))
        kind, side = random.choice(["plain", "plain", "cash", "asset"]), int(random.choice([1, -1]))
        engine = qlext.QuadratureSpreadEngine(Stock(f1, vol1, 0.0).process, Stock(f2, vol2, 0.0).process, float(rho))
        option = spread(engine, kind, side, f1 - f2 + random.uniform(-2.5, 2.5) * width, 1.0, TODAY + days)
        report, verdicts = verdicts_on(option, (0.999, 1.001))
        assert report.ok, report
        scale = {"plain": width, "cash": 1.0, "asset": width + abs(option.additionalResults()["strike"])}[kind]
        if 1e-3 * abs(option.NPV()) > 1e-5 * scale:
            assert verdicts == ["fail", "fail"], report
            caught += 1
    assert caught > 200


@pytest.mark.parametrize("rho", [-1.0, 0.999, 1.0])
@pytest.mark.parametrize("kind", ["plain", "cash"])
def test_full_correlation_is_checked_sharply_too(rho, kind):
    report, verdicts = verdicts_on(spread(qlext.QuadratureSpreadEngine(*legs(rho)), kind), (0.9999, 1.0001))
    assert report.ok and verdicts == ["fail", "fail"] and "own" in row(report, "conditional").note


@pytest.mark.parametrize("strike", [-120.0, -20.0, 4.0])
def test_a_bound_needs_a_route_on_each_side(strike):
    like = qlext.BjerksundStenslandSpreadEngine(*legs())
    price = spread(like, strike=strike).NPV()
    report = saying(price, spread(strike=strike), like)
    assert report.ok and f"{report.detectable_error:.2g}" in str(report)
    for wrong in (0.0, price - 1.01 * report.detectable_error, price + 1.01 * report.detectable_error):
        assert saying(wrong, spread(strike=strike), like).verdict == "fail"


def test_one_side_alone_confirms_nothing():
    for relation in ("floor", "ceiling"):
        report = judge("", 1.0, [Route("bound", lambda: (1.0, 0.1), "", relation)])
        assert (report.verdict, report.detectable_error) == ("unchecked", None)


@needs("ChoiBasketEngine")
def test_a_bound_is_judged_as_a_bound():
    market = Stock(100.0, 0.5).process, Stock(96.0, 0.5).process, 0.3
    option = spread(qlext.BjerksundStenslandSpreadEngine(*market), strike=40.0)
    choi = row(report := qlext.cross_validate(option), "Choi")
    assert report.ok and choi.difference > choi.tolerance
    assert not qlext.cross_validate(option, like=qlext.QuadratureSpreadEngine(*market)).ok


def test_no_route_means_no_pass():
    class Own(qlext.PricingEngine):
        def calculate(self, terms):
            return 1.0

    report = qlext.cross_validate(vanilla(Own()))
    assert (report.ok, report.verdict) == (False, "unchecked")
    assert "no route" in str(report)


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
    assert 9 <= len(records) == len(str(report).splitlines()) - 2 == report._repr_html_().count("<tr>") - 1
    assert {"value", "difference", "tolerance", "seconds"} <= set(records[0])


def three_legged():
    processes = [Stock(spot).process for spot in (100.0, 96.0, 30.0)]
    return spread(qlext.QuadratureBasketEngine(processes, np.eye(3)), weights=(1.0, -1.0, -1.0))


def averaged():
    dates = [TODAY + 100, TODAY + 200]
    option = qlext.CashSettledOption(payoff("plain", CALL, 4.0), [PriceLeg(dates), PriceLeg(dates, weight=-1.0)])
    return qlext.attach(option, qlext.QuadratureBasketEngine(legs()[:2], 0.5))


def cap(kind="cash", side=CALL, strike=0.03, cash=0.01, nominals=(1e6,)):
    index = ql.Euribor1Y(curve := flat_curve(0.03))
    schedule = ql.MakeSchedule(TODAY + 365, TODAY + 3 * 365, ql.Period("1Y"), calendar=ql.TARGET(), forwards=True)
    option = qlext.DigitalCapFloor(ql.IborLeg(nominals, schedule, index), payoff(kind, side, strike, cash))
    vols = ql.ConstantOptionletVolatility(0, ql.TARGET(), ql.Following, 0.01, DAYS, ql.Normal)
    return qlext.attach(option, qlext.DigitalCapFloorEngine(curve, vols))


def range_accrual(coupon):
    schedule = ql.MakeSchedule(TODAY + 365, TODAY + 385, ql.Period("1Y"))
    note = qlext.RangeAccrual(ql.FixedRateLeg(schedule, DAYS, [1e6], [coupon]), ql.Euribor1Y(flat_curve(0.03)), 0.02)
    return qlext.attach(note, cap().pricingEngine())


def swap_rate_engine():
    vols = ql.ConstantSwaptionVolatility(0, ql.TARGET(), ql.Following, 0.01, DAYS, ql.Normal)
    return qlext.LinearTsrEngine(flat_curve(0.03), vols, mean_reversion=0.0)


@pytest.mark.parametrize(
    ("make", "like"),
    [
        (three_legged, lambda: qlext.QuadratureSpreadEngine(*legs())),
        (three_legged, lambda: qlext.QuadratureBasketEngine(legs()[:2], 0.5)),
        (averaged, lambda: qlext.QuadratureSpreadEngine(*legs())),
        (averaged, lambda: qlext.QuadratureEuropeanEngine(Stock().process)),
        (
            lambda: spread(qlext.QuadratureBasketEngine(legs()[:2], 0.5), weights=(1.0, 1.0)),
            lambda: qlext.QuadratureSpreadEngine(*legs()),
        ),
        (
            lambda: spread(qlext.QuadratureSpreadEngine(*legs()), "cash"),
            lambda: qlext.BjerksundStenslandSpreadEngine(*legs()),
        ),
        (
            lambda: vanilla(qlext.QuadratureEuropeanEngine(Stock().process)),
            lambda: qlext.SkewDigitalEngine(Stock().process),
        ),
        (cap, lambda: qlext.QuadratureSpreadEngine(*legs())),
        (cap, swap_rate_engine),
    ],
)
def test_like_must_price_the_terms(make, like):
    option, engine = make(), like()
    value = option.NPV()
    with pytest.raises(qlext.RefusedError, match=f"like is a {type(engine).__name__}"):
        qlext.cross_validate(option, like=engine)
    assert option.NPV() == value


def on_stock(*terms):
    return vanilla(qlext.QuadratureEuropeanEngine(Stock().process), *terms)


def on_spread(*terms):
    return spread(qlext.QuadratureSpreadEngine(*legs()), *terms)


@pytest.mark.parametrize(
    ("make", "possible"),
    [
        (lambda: on_stock("plain", PUT), {1}),
        (lambda: on_stock("cash", CALL, 100.0, -3.0), {-1}),
        (lambda: on_stock("asset", PUT), {1}),
        (lambda: on_stock("asset", CALL, -5.0), {1}),
        (lambda: on_stock("gap", CALL, 100.0, 90.0), {1}),
        (lambda: on_stock("gap", CALL, 100.0, 150.0), {1, -1}),
        (lambda: on_stock("gap", PUT, 100.0, 90.0), {1, -1}),
        (lambda: on_spread("asset", CALL, 4.0), {1}),
        (lambda: on_spread("asset", CALL, -4.0), {1, -1}),
        (lambda: on_spread("asset", PUT, 4.0), {1, -1}),
        (lambda: on_spread("asset", PUT, -4.0), {-1}),
        (averaged, {1}),
        (cap, {1}),
        (lambda: cap("plain", PUT), {1}),
        (lambda: cap("asset", PUT), {1, -1}),
        (lambda: cap(nominals=(-1e6,)), {-1}),
        (lambda: cap(nominals=(-1e6,), cash=-0.01), {1}),
        (lambda: cap(nominals=(1e6, -1e6)), {1, -1}),
        (lambda: range_accrual(0.04), {1}),
        (lambda: range_accrual(-0.01), {-1}),
    ],
)
def test_a_value_fails_if_no_payment_has_its_sign(make, possible):
    option = make()

    def fails(value):
        routes = [route for route in routes_for(option, option.pricingEngine(), value) if "never" in route.name]
        return judge("", value, routes).verdict == "fail"

    assert {sign for sign in (1, -1) if not fails(sign * 1e-5)} == possible
    assert not any(map(fails, (option.NPV(), 1e-14, -1e-14)))


@pytest.mark.filterwarnings("ignore::qlext.ArbitrageWarning")
def test_a_negative_digital_fails_though_its_call_spread_agrees():
    process = Stock(surface=grid_surface([80.0, 105.0, 115.0, 130.0], [0.1, 0.1, 0.4, 0.4])).process
    report = qlext.cross_validate(vanilla(qlext.SkewDigitalEngine(process), "cash", strike=110.0))
    assert report.value < 0.0 and report.verdict == "fail"
    assert (row(report, "tight").status, row(report, "the payoff").status) == ("pass", "fail")
    clipped = vanilla(qlext.SkewDigitalEngine(process, on_arbitrage="clip"), "cash", strike=110.0)
    assert qlext.cross_validate(clipped).verdict == "unchecked"


def test_a_negative_value_fails_without_like():
    class Negative(qlext.PricingEngine):
        def calculate(self, terms):
            return -1e-6

    assert qlext.cross_validate(vanilla(Negative())).verdict == "fail"


def test_a_frozen_value_is_checked_only_while_the_market_still_gives_it():
    stock = Stock()
    option = vanilla(qlext.QuadratureEuropeanEngine(stock.process))
    option.freeze()
    assert qlext.cross_validate(option).ok
    stock.spot.setValue(110.0)
    report = qlext.cross_validate(option)
    assert report.verdict == "unchecked" and "frozen" in report.rows[0].note


def curve_of(*contracts, kind=lambda date: date):
    """From each contract's days to its key, price, vol and rate."""
    return {kind(TODAY + days): Stock(price, vol, rate, rate).process for days, price, vol, rate in contracts}


def rolling(engine, *weights):
    days = [TODAY - 3, *(TODAY + day for day in (60, 90, 91, 150, 200))]
    legs = [PriceLeg(days, weight=weight, fixings={TODAY - 3: 80.0}) for weight in weights]
    strike = 80.0 * sum(weights)
    return qlext.attach(qlext.CashSettledOption(payoff("plain", CALL, strike), legs, payment_date=TODAY + 400), engine)


@pytest.mark.parametrize(("kind", "unit"), [(qlext.QuadratureBasketEngine, 1.0), (qlext.BachelierBasketEngine, 80.0)])
def test_futures_curves_and_their_decay_are_checked(kind, unit):
    contracts = (300, 74.0, 0.25 * unit, 0.08), (90, 86.0, 0.4 * unit, 0.0), (160, 80.0, 0.3 * unit, 0.0)
    curve, plain = curve_of(*contracts, kind=lambda date: np.datetime64(date.ISO())), Stock(78.0, 0.3 * unit).process
    for processes, weights in ((curve, [1.0]), ([curve, plain], [1.0, -1.0]), ([plain, curve, curve], [2, -1, -1])):
        option = rolling(kind(processes, 0.8, contract_decay=1.5), *weights)
        assert qlext.cross_validate(option).ok
        assert qlext.cross_validate(option, like=kind(processes, 0.8)).verdict == "fail"


def test_a_series_is_a_curve_only_if_its_labels_are_dates():
    pandas = pytest.importorskip("pandas")
    curve = pandas.Series(curve_of((90, 86.0, 0.4, 0.0), (300, 74.0, 0.25, 0.0), kind=ql.Date.to_date))
    assert qlext.cross_validate(rolling(qlext.QuadratureBasketEngine(curve), 1.0)).ok
    by_name = pandas.Series(curve.to_numpy(), ["Brent", "WTI"])
    assert qlext.cross_validate(rolling(qlext.QuadratureBasketEngine(by_name, 0.5), 1.0, -1.0)).ok


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("make", "is_ignored"),
    [
        (lambda *two: qlext.QuadratureSpreadEngine(*two, 0.5), True),
        (lambda *two: qlext.BjerksundStenslandSpreadEngine(*two, 0.5), True),
        (lambda *two: qlext.CaldanaFusaiSpreadEngine(*two, 0.5), True),
        (lambda *two: qlext.QuadratureBasketEngine([two[0], {TODAY + 400: two[1]}], 0.5), True),
        (lambda *two: qlext.SmileSpreadEngine(*two, 0.5), False),
    ],
)
def test_the_report_says_when_the_smile_was_ignored(make, is_ignored):
    flat, words = Stock().process, "smile was ignored"
    report = qlext.cross_validate(spread(make(flat, Stock(96.0, surface=smooth_surface()).process)))
    assert report.ok
    assert {words in text for text in (str(report).splitlines()[0], *(r.note for r in report.rows))} == {is_ignored}
    level = Stock(96.0, surface=grid_surface([50.0, 200.0], [0.2, 0.2])).process
    assert words not in str(qlext.cross_validate(spread(make(flat, level))))
