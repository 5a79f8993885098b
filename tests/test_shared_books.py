"""Books of averages and of rate trades, which share their work: each result is still the trade's own."""

import concurrent.futures
import functools
import itertools
import warnings

import numpy as np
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
    move_to,
    mover,
    pair,
    payoff,
    smooth_surface,
    spread,
    vanilla,
)
from test_digital_caps import TARGET, skewed
from test_swap_rates import Market

import qlext
from qlext import CashSettledOption, PriceLeg
from qlext._market import strips, swaptions
from qlext.formulas._basket import many_terms

PAYOFFS = list(itertools.product(("plain", "cash", "asset", "gap"), (CALL, PUT)))


def average(engine, start, strike=4.0, kind="plain", side=CALL, weights=(1.0, -1.0), fixings=(None, None), lag=0):
    dates = [TODAY + day for day in range(start, start + 12, 2)]
    legs = [PriceLeg(dates, weight=weight, fixings=own) for weight, own in zip(weights, fixings, strict=False)]
    return qlext.attach(CashSettledOption(payoff(kind, side, strike), legs, payment_date=dates[-1] + lag), engine)


def history(level, last=0):
    return {TODAY + day: level + 0.1 * day for day in range(-10, last + 1)}


def assert_own(book, trades, tolerance=1e-9):
    """Each quantity must be -2."""
    assert book.values() == pytest.approx([-2.0 * trade.NPV() for trade in trades], rel=1e-11, abs=1e-11)
    for (name, column), (place, trade) in itertools.product(book.risk().items(), enumerate(trades)):
        try:
            expected = -2.0 * getattr(trade, name)()
        except (AttributeError, RuntimeError):
            expected = np.nan
        assert column[place] == pytest.approx(expected, rel=tolerance, abs=tolerance, nan_ok=True), (name, place)


def short_book(trades):
    return qlext.Book(trades, quantities=[-2.0] * len(trades))


def counted(monkeypatch, owner, name):
    calls, original = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *arguments: calls.append(arguments) or original(*arguments))
    return calls


@pytest.mark.parametrize("kind", [qlext.QuadratureBasketEngine, qlext.BachelierBasketEngine])
def test_averages_of_every_kind_and_age(kind):
    one, two = pair(sloped=True)
    one.surface.linkTo(smooth_surface())
    engine = kind([one.process, two.process], 0.8)
    trades = [average(engine, 200, 2.0 * i, *terms) for i, terms in enumerate(PAYOFFS)]
    trades += [
        average(engine, 200, lag=30),
        average(engine, 200, weights=(1.0, -0.9)),
        average(kind([one.process, two.process], 0.7), 200),
        average(kind([two.process, one.process], 0.8), 200),
        average(kind([one.process, two.process], 0.8, discount_curve=flat_curve(0.01)), 200),
        average(kind([one.process, two.process], 0.8, contract_decay=0.3), 200),
        *(average(kind([one.process, two.process], {TODAY + 100: 0.5, TODAY + 300: x}), 200) for x in (0.6, 0.9)),
        *(average(engine, -4, fixings=(history(level), history(96.0))) for level in (99.0, 101.0)),
        *(average(engine, -6, fixings=(history(100.0, last), history(96.0))) for last in (0, -1)),
        *(average(engine, -10, strike, fixings=(history(100.0), history(96.0)), lag=5) for strike in (3.0, 5.0)),
        *(spread(engine, strike=strike) for strike in (3.0, 5.0)),
        average(engine, -20),
    ]
    book = short_book(trades)
    assert_own(book, trades, 1e-7)
    two.spot.setValue(97.0)
    assert_own(book, trades, 1e-7)
    shocked = book.scenario_values(spot={one.process: [0.0, 0.03]}, correlation=0.0)
    one.spot.setValue(103.0)
    assert shocked[1] == pytest.approx(book.values(), abs=1e-10)


@pytest.mark.parametrize("weights", [(1.0,), (1.0, -1.0), (0.5, 0.5)])
def test_averages_on_smiles(weights):
    stocks = [Stock(100.0 - 4.0 * leg, surface=smooth_surface(0.02 * leg)) for leg in range(len(weights))]
    engine = qlext.SmileBasketEngine([stock.process for stock in stocks], 0.8, on_arbitrage="clip")
    forward = weights @ np.array([stock.spot.value() for stock in stocks])
    trades = [
        average(engine, 200, forward + gap, *terms, weights) for gap, terms in ((-5.0, PAYOFFS[1]), (6.0, PAYOFFS[4]))
    ]
    book = short_book(trades)
    assert_own(book, trades, 1e-7)
    shocked = book.scenario_values(spot={stocks[0].process: [0.03]})
    stocks[0].spot.setValue(103.0)
    assert shocked[0] == pytest.approx(book.values(), abs=1e-10)


def test_baskets_of_three_legs():
    processes = [Stock(spot, vol).process for spot, vol in ((105.0, 0.3), (110.0, 0.35), (80.0, 0.4))]
    engine = qlext.QuadratureBasketEngine(processes, 0.85)
    trades = [spread(engine, *terms, 10.0 + 4.0 * i, weights=(0.5, 0.5, -1.0)) for i, terms in enumerate(PAYOFFS)]
    assert_own(short_book(trades), trades)


def test_a_month_is_read_and_factored_once_for_all_its_engines(monkeypatch):
    (one, two), correlation, curve = pair(), ql.SimpleQuote(0.8), flat_curve(0.02).currentLink()
    trades = [
        average(qlext.QuadratureBasketEngine([one.process, two.process], correlation, discount_curve=curve), start, i)
        for i, start in itertools.product(range(20), (30, 60))
    ]
    reads, solvers = counted(monkeypatch, strips, "strip"), counted(monkeypatch, many_terms.ManyTerms, "__init__")
    book = qlext.Book(trades)
    for method in (book.values, book.risk):
        reads.clear(), solvers.clear()
        method(), method()
        assert (len(reads), len(solvers)) == (4, 2)


def test_a_book_follows_fixings_holidays_and_the_date():
    stock, calendar = Stock(), ql.BespokeCalendar("shared books")
    index, table = ql.EquityIndex("shared books", calendar, ql.USDCurrency()), history(100.0, -1)
    for date, price in table.items():
        index.addFixing(date, price)
    engine = qlext.QuadratureBasketEngine(stock.process)
    trades = [
        average(engine, -4, strike, weights=[1.0], fixings=[source])
        for strike in (99, 101)
        for source in (index, table)
    ]
    book = short_book(trades)

    def edit_table():
        table[TODAY] = 108.0
        trades[1].recalculate(), trades[3].recalculate()

    for change in (lambda: None, lambda: index.addFixing(TODAY, 104.0), edit_table, lambda: move_to(TODAY + 1)):
        change()
        assert_own(book, trades)
    calendar.addHoliday(TODAY + 4)
    stock.spot.setValue(101.0)
    assert np.isnan(book.values(on_error="collect")).tolist() == [True, False, True, False]
    assert "holiday" in book.failures[0].reason
    move_to(TODAY + 7)
    assert not book.values().any() and "deltas" not in book.risk()


def test_a_bad_fixing_fails_its_own_trade_alone():
    engine = qlext.QuadratureBasketEngine(Stock().process)
    tables = history(100.0), history(100.0) | {TODAY - 2: "n/a"}, history(100.0, -3)
    trades = [average(engine, -4, 100.0, weights=[1.0], fixings=[table]) for table in tables]
    book = qlext.Book(trades)
    for found in (book.values(on_error="collect"), book.scenario_values(spot=0.0, on_error="collect")[0]):
        assert found == pytest.approx([trades[0].NPV(), np.nan, np.nan], nan_ok=True)


def test_each_engine_in_a_stack_warns_of_its_smile():
    process = Stock(surface=smooth_surface()).process
    book = qlext.Book(average(qlext.QuadratureBasketEngine(process), 200, 100.0, weights=[1.0]) for _ in range(3))
    with pytest.warns(qlext.SmileWarning) as caught:
        book.values()
    assert len(caught) == 3


@pytest.mark.parametrize(
    "call", [qlext.Book.values, qlext.Book.risk, functools.partial(qlext.Book.scenario_totals, spot=0.0)]
)
def test_a_smile_warning_that_is_an_error_names_its_trade(call):
    flat, skewed_process = Stock().process, Stock(surface=smooth_surface()).process
    book = qlext.Book(
        [
            *(average(qlext.QuadratureBasketEngine([process, flat], 0.5), 200) for process in (flat, skewed_process)),
            *(spread(qlext.QuadratureSpreadEngine(process, flat, 0.5)) for process in (flat, skewed_process)),
        ]
    )
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        call(book, on_error="collect")
    assert [failure.position for failure in book.failures] == [1, 3]


def accrual(engine, index, start, lower, upper, floats=False):
    first = TARGET.advance(TODAY, start, ql.Days)
    dates = ql.Schedule([TARGET.advance(first, weeks, ql.Weeks) for weeks in (0, 1, 2)], TARGET)
    leg = ql.CmsLeg([100.0], dates, index, DAYS) if floats else ql.FixedRateLeg(dates, DAYS, [100.0], [0.5])
    return qlext.attach(qlext.RangeAccrual(leg, index, lower, upper), engine)


def rate_trades(market, policy="clip"):
    """They overlap in dates, and differ in each thing that a shared reading depends on."""

    def engine(reversion=0.01, vols=market.vols, **options):
        return qlext.LinearTsrEngine(market.discount, vols, reversion, correlation=0.8, on_arbitrage=policy, **options)

    return [
        accrual(engine(), market.long, 500, 0.02, 0.035),
        accrual(engine(), market.long, 503, 0.025, 0.06),
        accrual(engine(reversion=0.2), market.long, 503, 0.025, 0.06),
        accrual(engine(vols=Market().vols), market.long, 503, 0.025, 0.06),
        accrual(engine(), market.short, 503, None, 0.03),
        accrual(engine(), market.long, 501, 0.02, 0.04, floats=True),
        accrual(engine(), market.spread, 500, 0.0, 0.01),
        accrual(engine(), market.spread, 504, 0.002, None),
        accrual(engine(rate_bounds=(0.01, 0.05)), market.spread, 504, 0.002, None),
    ]


@pytest.mark.parametrize("kind", ["normal", "shifted cube"])
def test_range_accruals_on_swap_rates(kind):
    market = Market(kind)
    trades = rate_trades(market)
    book = short_book(trades)
    assert_own(book, trades)
    ladder = book.sensitivities([market.rate])[0]
    values = []
    for rate in (0.0301, 0.0299):
        market.rate.setValue(rate)
        values.append([trade.NPV() for trade in trades])
    assert book.values() == pytest.approx(-2.0 * np.array(values[1]), rel=1e-11)
    assert ladder == pytest.approx(-2.0 * np.subtract(*values) / 2e-4, rel=1e-8, abs=1e-9)


def test_range_accruals_on_deposit_rates():
    curve = flat_curve(0.03)
    term, overnight = ql.Euribor6M(curve), ql.Estr(curve)
    vols = skewed(term)

    def engine(**options):
        return qlext.DigitalCapFloorEngine(curve, vols, on_arbitrage="clip", **options)

    trades = [
        accrual(engine(), term, 500, 0.02, 0.035),
        accrual(engine(), term, 503, 0.025, 0.04),
        accrual(engine(), overnight, 503, 0.025, 0.04),
        accrual(engine(overnight_tenor=ql.Period("1Y")), overnight, 503, 0.025, 0.04),
    ]
    assert_own(short_book(trades), trades)


def test_clipped_caplets_have_the_deltas_of_moving_their_curve():
    """The smile's kink is concave, so digitals near it are repaired on a grid, which a book's trades share."""
    rate, strikes, pillars = ql.SimpleQuote(0.03), [0.0, 0.02, 0.03, 0.04, 0.07], [TODAY + 300, TODAY + 1000]
    index = ql.Euribor6M(flat_curve(rate))
    quotes = [[ql.QuoteHandle(ql.SimpleQuote(vol)) for vol in (0.008, 0.008, 0.011, 0.008, 0.008)]] * 2
    vols = ql.StrippedOptionletAdapter(
        ql.StrippedOptionlet(0, TARGET, ql.Following, index, pillars, strikes, quotes, DAYS, ql.Normal)
    )
    engine = qlext.DigitalCapFloorEngine(flat_curve(0.03), vols, on_arbitrage="clip")
    trades = [accrual(engine, index, start, 0.0295, None) for start in (500, 503)]
    assert_own(short_book(trades), trades)
    delta, fixing = trades[0].delta(), TARGET.advance(TODAY, 505, ql.Days)
    per_rate = derivative(lambda: index.fixing(fixing), mover(rate), 1e-4)
    moved = derivative(trades[0].NPV, mover(rate), 1e-4) / per_rate
    assert delta == pytest.approx(moved, rel=0.01)  # a real move lays the grid out afresh


def test_each_swaption_smile_is_read_once_in_a_call(monkeypatch):
    market = Market()
    indexes = market.long, market.spread
    engines = (qlext.LinearTsrEngine(market.discount, market.vols, 0.01, correlation=0.8) for _ in itertools.count())
    book = qlext.Book(accrual(next(engines), index, 500 + i, 0.0, 0.03) for i in range(4) for index in indexes)
    reads = counted(monkeypatch, swaptions.Swaptions, "section")
    for call, markets in (
        (book.values, 1),
        (book.risk, 1),
        (lambda: book.scenario_totals(vol=[0.0, 1e-4]), 1),
        (lambda: book.sensitivities([market.rate]), 2),
    ):
        reads.clear()
        call()
        assert len(reads) == markets * len({(index.native.name(), day) for _, index, day in reads}) > 0


def with_arbitrage(**options):
    """At so high a vol, the rate reaches the level at which its convexity adjustment turns the density negative."""
    market = Market()
    market.vol.setValue(0.06)
    return accrual(qlext.LinearTsrEngine(market.discount, market.vols, 0.0, **options), market.long, 2500, -0.3, -0.2)


@pytest.mark.parametrize(
    "call", [qlext.Book.values, qlext.Book.risk, lambda book, **more: book.scenario_totals(vol=0.0, **more)]
)
def test_a_workers_warning_reaches_the_caller(call):
    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        with pytest.warns(qlext.ArbitrageWarning) as caught:
            call(qlext.Book([with_arbitrage()]), executor=pool)
        assert [warning.filename for warning in caught] == [__file__]
        with warnings.catch_warnings(), pytest.raises(ValueError, match=r"trade 0 .* arbitrage"):
            warnings.simplefilter("error")
            call(qlext.Book([with_arbitrage()]), executor=pool)
        for executor in (pool, None):
            with pytest.raises(ValueError, match=r"trade 0 .* Repair the vols"):
                call(qlext.Book([with_arbitrage(on_arbitrage="raise")]), executor=executor)


def test_a_mixed_book_on_a_dask_cluster():
    distributed = pytest.importorskip("distributed")
    market, (one, two) = Market(), pair()
    legs, skewed_process = [one.process, two.process], Stock(surface=smooth_surface()).process
    on_smiles = qlext.SmileBasketEngine([skewed_process, two.process], 0.8, on_arbitrage="clip")
    trades = [
        *(average(qlext.QuadratureBasketEngine(legs, 0.8), start, i) for i in range(3) for start in (30, 200)),
        *(average(on_smiles, 200, strike) for strike in (0.0, 8.0)),
        *(spread(qlext.QuadratureSpreadEngine(*legs, 0.5), strike=strike) for strike in (0.0, 8.0)),
        *rate_trades(market)[4:7],
    ]
    with_native = [*trades, vanilla(ql.AnalyticEuropeanEngine(one.process))]
    calls = (
        lambda **more: qlext.Book(with_native).values(**more),
        lambda **more: qlext.Book(with_native).risk(**more)["vega"],
        lambda **more: qlext.Book(trades).scenario_values(spot=[0.0, 0.05], vol=[1e-3, 0.0], **more),
        lambda **more: qlext.Book(with_native).sensitivities([one.spot, market.rate], **more),
    )
    options = {"n_workers": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        executor, shipped = client.get_executor(), set()
        submit = executor.submit
        executor.submit = lambda *job: shipped.add(type(job[2]).__name__) or submit(*job)
        for call in calls:
            seen = []
            found = call(executor=executor, progress=lambda done, total, seen=seen: seen.append(done / total))
            assert np.array_equal(found, call())
            assert len(seen) > 2 and seen == sorted(seen) and seen[-1] == 1.0
    assert {"BasketRecord", "SmileBasket", "SingleRateCoupons", "FloatingRange", "SpreadCoupons"} <= shipped
