"""Dates, fixings and correlations as people hold them, and the recipes for averages."""

import datetime
import types

import numpy as np
import pytest
import QuantLib as ql
from support import CALL, DAYS, ROOT, TODAY, Stock, flat_curve, needs, payoff, spread
from test_baskets import dates, futures, ticket
from test_project import run_page
from test_simulated_checks import on_rates
from test_swap_rates import Market

import qlext
from qlext import PriceLeg, QuadratureBasketEngine

MONTH = dates(-3, 8)
CLOSES = dict(zip(MONTH[:3], (101.0, 97.0, 104.0), strict=True))


def pandas():
    return pytest.importorskip("pandas")


def late_on(date):
    return datetime.datetime.combine(date.to_date(), datetime.time(23, 30))


KINDS = {
    "ql.Date": lambda date: date,
    "date": lambda date: date.to_date(),
    "datetime": late_on,
    "datetime64[D]": lambda date: np.datetime64(date.ISO()),
    "datetime64[ns]": lambda date: np.datetime64(late_on(date), "ns"),
    "Timestamp": lambda date: pandas().Timestamp(late_on(date)),
    "behind UTC": lambda date: pandas().Timestamp(late_on(date), tz=datetime.timezone(datetime.timedelta(hours=-5))),
}
every_kind = pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)


def average(fixing_dates=MONTH, fixings=CLOSES, payment=None):
    engine = QuadratureBasketEngine([Stock().process])
    return ticket(engine, [PriceLeg(fixing_dates, fixings=fixings)], strike=100.0, payment=payment)


@every_kind
def test_a_ticket_takes_any_kind_of_date(kind):
    option = average(list(map(kind, MONTH)), {kind(date): close for date, close in CLOSES.items()}, kind(TODAY + 90))
    assert option.NPV() == average(payment=TODAY + 90).NPV()
    assert PriceLeg(kind(TODAY)).fixing_dates == (TODAY,)
    assert qlext.cross_validate(option).ok


def test_dates_come_in_any_container():
    stamps = pandas().DatetimeIndex([date.to_date() for date in MONTH])
    for given in (stamps, stamps.tz_localize("Asia/Tokyo"), stamps.to_numpy(), stamps.date, stamps.to_series()):
        assert PriceLeg(given).fixing_dates == tuple(MONTH)
    assert PriceLeg(ql.Schedule(MONTH)).fixing_dates == tuple(MONTH)


@pytest.mark.parametrize("unit", ["Y", "M", "W", "h", "s", "us", "ps", "as"])
def test_a_numpy_date_may_have_any_unit(unit):
    assert PriceLeg(np.datetime64(0, unit)).fixing_dates == (ql.Date(1, 1, 1970),)


@pytest.mark.parametrize(
    ("bad", "words"),
    [
        (np.datetime64("NaT"), "NaT"),
        (datetime.date(1900, 12, 31), "1900-12-31.*range"),
        (np.datetime64("12000-01-01"), "12000.*range"),
        (ql.Date(), "null"),
        ("2026-06-15", "'2026-06-15'"),
        (46188, "46188"),
    ],
)
def test_a_bad_date_is_named(bad, words):
    for name, make in {
        r"fixing_dates\[1\]": lambda: PriceLeg([TODAY, bad]),
        "a key of fixings": lambda: PriceLeg(MONTH, fixings={bad: 1.0}),
        "payment_date": lambda: average(payment=bad),
        "a key of correlation": lambda: qlext.QuadratureSpreadEngine(*futures((1, 1), (1, 1)), {bad: 0.5}),
    }.items():
        with pytest.raises((TypeError, ValueError), match=f"{name} is .*{words}"):
            make()


@pytest.mark.parametrize("dtype", ["float64", "Float64", "object"])
def test_a_blank_in_a_series_is_not_a_fixing(dtype):
    stamps = pandas().DatetimeIndex([date.to_date() for date in MONTH])
    closes = pandas().Series([*CLOSES.values(), *[None] * 5], stamps, dtype)
    option = average(stamps, closes)
    assert option.NPV() == average().NPV() and qlext.cross_validate(option).ok
    closes.iloc[3] = 90.0
    option.recalculate()
    assert option.NPV() == average(fixings=CLOSES | {TODAY: 90.0}).NPV()
    closes.iloc[1] = None
    with pytest.raises(qlext.PricingError, match=f"no fixing for {MONTH[1].ISO()}"):
        option.recalculate()
    del closes[stamps[1]]
    closes.loc[stamps[1]] = 99.0
    option.recalculate()
    assert option.NPV() == average(fixings=CLOSES | {TODAY: 90.0, MONTH[1]: 99.0}).NPV()


@every_kind
def test_an_edited_dict_is_read_on_recalculate(kind):
    closes = {kind(date): close for date, close in CLOSES.items()} | {kind(TODAY - 99): 1.0}
    option = average(fixings=closes)
    option.NPV()
    del closes[kind(TODAY - 99)]  # so its length stays the same
    closes |= {kind(MONTH[0]): 110.0, kind(TODAY): 95.0}
    option.recalculate()
    assert option.NPV() == average(fixings=CLOSES | {MONTH[0]: 110.0, TODAY: 95.0}).NPV()


def test_a_date_given_twice_must_agree():
    again = MONTH[1].to_date()
    assert average(fixings=CLOSES | {again: CLOSES[MONTH[1]]}).NPV() == average().NPV()
    with pytest.raises(ValueError, match=f"{again} twice"):
        average(fixings=CLOSES | {again: 50.0}).NPV()
    legs, quote = futures((100, 96), (0.2, 0.3)), ql.SimpleQuote(0.5)
    twice = spread(qlext.QuadratureSpreadEngine(*legs, {MONTH[1]: quote, again: quote}))
    assert twice.NPV() == spread(qlext.QuadratureSpreadEngine(*legs, 0.5)).NPV()
    for first, second in ((0.5, 0.6), (quote, 0.0), (quote, ql.SimpleQuote(0.5))):
        with pytest.raises(ValueError, match=f"{again} twice"):
            qlext.QuadratureSpreadEngine(*legs, {MONTH[1]: first, again: second})


@every_kind
def test_a_dated_correlation_takes_any_kind_of_date(kind):
    legs, table = futures((100, 96), (0.2, 0.3)), {kind(TODAY + 265): 0.25, kind(TODAY + 465): 0.75}
    for make in (lambda rho: qlext.SmileSpreadEngine(*legs, rho), lambda rho: QuadratureBasketEngine(legs, rho)):
        assert spread(make(table)).NPV() == spread(make(0.5)).NPV()
    option = spread(engine := QuadratureBasketEngine(legs, table))
    assert qlext.cross_validate(option).ok
    engine.correlation.clear()
    engine.correlation.update({TODAY + 1: 0.1, kind(TODAY + 2): 0.2})
    assert option.NPV() == spread(QuadratureBasketEngine(legs, 0.2)).NPV()


@needs("as_swap_spread_index")
def test_a_rate_engine_takes_a_series_of_correlations():
    market = Market("shifted cube")
    series = pandas().Series([0.9, 0.5], pandas().to_datetime(["2090-01-01", "2091-01-01"]))
    dated, flat = (on_rates(ql.CmsSpreadLeg, market.spread, market.engine(correlation=c), 0.003) for c in (series, 0.9))
    assert dated.NPV() == flat.NPV()


def basket(correlation, size):
    engine = QuadratureBasketEngine(futures([100.0] * size, np.linspace(0.2, 0.3, size)), correlation)
    return ticket(engine, [PriceLeg(TODAY + 365, weight=1.0 / size)] * size, strike=100.0)


def in_full(correlation, size):
    return basket(np.where(np.eye(size), 1.0, correlation), size)


@pytest.mark.parametrize("size", [1, 2, 3, 5])
def test_one_correlation_stands_for_every_pair(size):
    quote = ql.SimpleQuote(0.5)
    options = [basket(given, size) for given in (0.5, quote, {TODAY + 265: 0.25, TODAY + 465: 0.75})]
    book = qlext.Book(options)
    right, moved = in_full(0.5, size).NPV(), in_full(0.75, size).NPV()
    assert book.values() == pytest.approx([right] * 3, rel=1e-12)
    assert book.scenario_values(correlation=[0.25])[0] == pytest.approx([moved] * 3, rel=1e-9)
    assert book.scenario_values(correlation={quote: [0.25]})[0] == pytest.approx([right, moved, right], rel=1e-9)
    quote.setValue(0.75)
    assert book.values() == pytest.approx([right, moved, right], rel=1e-12)
    assert qlext.cross_validate(options[2]).ok


def test_one_correlation_may_be_impossible():
    assert basket(-0.5, 3).pricingEngine().correlation == -0.5  # the least that is possible
    for given in (-0.4, ql.SimpleQuote(-0.4), {TODAY: -0.4}):
        with pytest.raises(ValueError, match=r"correlation is -0.4.*impossible.*4 legs.*-1/3"):
            basket(given, 4).NPV()
    with pytest.raises(qlext.PricingError, match=r"scenario 1.*impossible"):
        qlext.Book([basket(0.0, 4)]).scenario_values(correlation=[0.1, -0.4])
    with pytest.raises(TypeError, match="3 x 3"):
        basket(None, 3)


@pytest.fixture
def index():
    calendar = ql.BespokeCalendar("exchange")
    made = ql.IborIndex("Close", ql.Period("1D"), 0, ql.USDCurrency(), calendar, ql.Following, False, DAYS)
    yield made
    made.clearFixings()


@pytest.mark.parametrize("holiday", [TODAY - 2, TODAY, TODAY + 2])
def test_a_holiday_is_refused_by_name(index, holiday):
    for date in set(CLOSES) - {holiday}:
        index.addFixing(date, CLOSES[date])
    option = average(fixings=index)
    index.fixingCalendar().addHoliday(holiday)
    with pytest.raises(qlext.PricingError, match=rf"legs\[0\].*{holiday.ISO()}.*holiday for Close"):
        option.NPV()


@pytest.mark.parametrize("legs", [1, 2, 3])
def test_a_holiday_that_is_added_later_is_refused_under_any_engine(index, legs):
    processes = futures([100.0] * legs, [0.2] * legs)
    engine = {
        1: lambda: qlext.QuadratureEuropeanEngine(*processes),
        2: lambda: qlext.QuadratureSpreadEngine(*processes, 0.5),
        3: lambda: QuadratureBasketEngine(processes, 0.5),
    }[legs]()
    option = ticket(engine, [PriceLeg(TODAY + 30, weight=(-1.0) ** i, fixings=index) for i in range(legs)])
    book = qlext.Book([option])
    assert book.values()[0] > 0.0
    index.fixingCalendar().addHoliday(TODAY + 30)
    for action in (option.recalculate, book.values, lambda: book.scenario_values(spot=[0.01])):
        with pytest.raises(qlext.PricingError, match="holiday"):
            action()


def test_a_fixing_that_is_held_for_a_holiday_counts(index):
    index.addFixings(list(CLOSES), list(CLOSES.values()))
    index.fixingCalendar().addHoliday(MONTH[1])
    option = average(fixings=index)
    assert option.NPV() == average().NPV() and qlext.cross_validate(option).ok


def test_a_derived_index_gives_its_fixings():
    long, short = (ql.EuriborSwapIsdaFixA(ql.Period(tenor), flat_curve(0.03)) for tenor in ("10Y", "2Y"))
    past, days = TODAY - 4, [TODAY - 4, TODAY, TODAY + 30]
    engine = qlext.BachelierBasketEngine(futures([0.005], [0.004]))

    def option(fixings):
        return ticket(engine, [PriceLeg(days, fixings=fixings)], strike=0.004)

    on_index = option(ql.SwapSpreadIndex("steepness", long, short, 1.0, -0.5))
    try:
        long.addFixing(past, 0.035)
        with pytest.raises(qlext.PricingError, match=f"{past.ISO()}; add it to .*10Y.* and .*2Y"):
            on_index.NPV()
        short.addFixing(past, 0.03)
        long.addFixing(TODAY, 0.04)  # with half of today's known, the rest mustn't be forecast
        assert on_index.NPV() == pytest.approx(option({past: 0.02}).NPV(), rel=1e-12)
        short.addFixing(TODAY, 0.02)
        assert on_index.NPV() == pytest.approx(option({past: 0.02, TODAY: 0.03}).NPV(), rel=1e-12)
        assert qlext.cross_validate(on_index).ok
    finally:
        long.clearFixings()
        short.clearFixings()


def native_asian(fixing_dates, strike, running_sum=0.0, count=0):
    exercise, arithmetic = ql.EuropeanExercise(fixing_dates[-1]), ql.Average.Arithmetic
    call = payoff("plain", CALL, strike)
    return ql.DiscreteAveragingAsianOption(arithmetic, running_sum, count, fixing_dates, call, exercise)


def test_quantlibs_asian_option_is_pointed_to_the_recipe():
    option, engine = native_asian(dates(1, 5), 100.0), QuadratureBasketEngine([Stock().process])
    with pytest.raises(qlext.RefusedError, match=r"CashSettledOption.*recipe") as caught:
        qlext.attach(option, engine)
    title = str(caught.value).split('"')[1]
    assert f"## {title}\n" in (ROOT / "docs/recipes.md").read_text(encoding="utf-8")
    qlext.install()
    try:
        with pytest.raises(qlext.RefusedError, match="CashSettledOption"):
            option.setPricingEngine(engine)
    finally:
        qlext.uninstall()


def test_the_recipes_for_averages_against_quantlib():
    made = types.SimpleNamespace(**run_page(ROOT / "docs/recipes.md"))

    def simulated(option, kind=ql.MCDiscreteArithmeticAPEngine):
        option.setPricingEngine(kind(made.process1, "ld", brownianBridge=True, requiredSamples=2**15 - 1))
        return pytest.approx(option.NPV(), rel=2e-3)

    assert made.asian.NPV() == simulated(native_asian(made.to_come, 150.0, made.running_sum, made.past_count))
    assert made.average_strike.NPV() == simulated(native_asian(made.quarter, 0.0), ql.MCDiscreteArithmeticASEngine)
    for month, value in zip(made.months, made.strip.values(), strict=True):
        delay = made.rates.discount(made.nyse.advance(month[-1], 5, ql.Days)) / made.rates.discount(month[-1])
        assert value / (1000.0 * delay) == simulated(native_asian(month, 150.0))
