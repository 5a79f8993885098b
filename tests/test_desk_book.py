"""Risk to real quotes, positions, and wide books."""

import concurrent.futures
import signal

import numpy as np
import pytest
import QuantLib as ql
from support import DAYS, TODAY, Stock, pair, spread, vanilla
from test_digital_caps import TARGET, constant, digital, schedule

import qlext


class Counting(qlext.PricingEngine):
    def __init__(self, quote):
        self.quote, self.calls = quote, []

    def calculate(self, terms):
        self.calls.append(1)
        return self.quote.value() ** 2


class Desk:
    """A bootstrapped curve under trades with qlext's, native and a user's engines."""

    def __init__(self):
        self.swaps, self.own = [ql.SimpleQuote(x) for x in (0.03, 0.032, 0.035)], ql.SimpleQuote(3.0)
        terms = TARGET, ql.Annual, ql.Following, DAYS, ql.Euribor6M()
        helpers = [
            ql.SwapRateHelper(ql.QuoteHandle(q), ql.Period(y, ql.Years), *terms)
            for q, y in zip(self.swaps, (1, 3, 6), strict=True)
        ]
        rates = ql.YieldTermStructureHandle(ql.PiecewiseLogLinearDiscount(0, TARGET, helpers, DAYS))
        self.one, self.two = pair()
        engine, self.counting = (
            qlext.QuadratureSpreadEngine(self.one.process, self.two.process, 0.985, discount_curve=rates),
            Counting(self.own),
        )
        self.trades = [spread(engine, strike=strike, expiry=TODAY + 100 * strike) for strike in range(1, 9)]
        self.trades += [
            digital(
                ql.IborLeg([100.0], schedule(3), ql.Euribor6M(rates)),
                qlext.DigitalCapFloorEngine(rates, constant(0.01)),
            ),
            vanilla(ql.AnalyticEuropeanEngine(self.one.process, rates)),
            vanilla(self.counting),
        ]
        self.quantities = np.arange(len(self.trades)) - 4.5
        self.book = qlext.Book(self.trades, quantities=self.quantities, ids=[f"T{i}" for i in range(len(self.trades))])

    def by_hand(self, shifts):
        levels = {quote: quote.value() for quote in shifts}
        for quote, shift in shifts.items():
            quote.setValue(levels[quote] + shift)
        values = np.array([trade.NPV() for trade in self.trades]) * self.quantities
        for quote, level in levels.items():
            quote.setValue(level)
        return values


def test_sensitivities_reach_everything_built_on_a_quote_and_nothing_else():
    desk = Desk()
    quotes = [*desk.swaps, desk.one.spot]
    ladder = desk.book.sensitivities(quotes)
    assert len(desk.counting.calls) == 1 and not ladder[:, -1].any()
    for row, quote, step in zip(ladder, quotes, (1e-4, 1e-4, 1e-4, 1e-2), strict=True):
        assert row == pytest.approx(
            (desk.by_hand({quote: step}) - desk.by_hand({quote: -step})) / (2.0 * step), rel=1e-7, abs=1e-6
        )
    assert ladder[3, :8] == pytest.approx(desk.book.risk()["delta1"][:8], rel=1e-5)
    assert desk.book.sensitivities([desk.own], step=0.5)[0, -1] == 6.0 * desk.quantities[-1]


def test_scenarios_on_quotes_alone_and_with_shocks():
    desk, seen = Desk(), []
    shifts = {desk.swaps[1]: [0.0, 0.002, -0.001], desk.one.spot: 2.0}
    values = desk.book.scenario_values(quotes=shifts, progress=lambda *done: seen.append(done))
    assert values[1] == pytest.approx(desk.by_hand({desk.swaps[1]: 0.002, desk.one.spot: 2.0}), abs=1e-8)
    assert desk.book.scenario_totals(quotes=shifts) == pytest.approx(values.sum(axis=1)) and seen[-1] == (11, 11)
    both = desk.book.scenario_values(quotes=shifts, spot={desk.two.process: [0.0, 0.0, 0.01]}, on_error="collect")
    assert [failure.id for failure in desk.book.failures] == ["T9", "T10"]
    assert both[2, :9] == pytest.approx(
        desk.by_hand({desk.swaps[1]: -0.001, desk.one.spot: 2.0, desk.two.spot: 0.96})[:9], abs=1e-8
    )


def test_a_trade_that_fails_in_one_scenario_is_left_out_of_all():
    desk = Desk()
    shifts = {desk.two.spot: [0.0, -200.0]}
    with pytest.raises(ValueError, match=r"id 'T0'.*spot is -104"):
        desk.book.scenario_totals(quotes=shifts)
    assert desk.two.spot.value() == 96.0
    totals = desk.book.scenario_totals(quotes=shifts, on_error="collect")
    assert len(desk.book.failures) == 8 and totals == pytest.approx([desk.by_hand({})[8:].sum()] * 2)


def test_quotes_are_restored_after_an_interruption():
    desk = Desk()

    def interrupt(done, total):
        raise KeyboardInterrupt

    for call in (
        lambda: desk.book.sensitivities(desk.swaps, progress=interrupt),
        lambda: desk.book.scenario_values(quotes=dict.fromkeys(desk.swaps, 0.1 / 3.0), progress=interrupt),
    ):
        with pytest.raises(KeyboardInterrupt):
            call()
        assert [quote.value() for quote in desk.swaps] == [0.03, 0.032, 0.035]


def test_ctrl_c_inside_an_observer_stops_the_run_and_restores_the_quotes():
    """QuantLib turns whatever an observer raises into a RuntimeError."""
    desk, handlers = Desk(), []
    presses = [signal.SIGINT]

    def press():
        handlers.append(signal.getsignal(signal.SIGINT))
        if presses:
            signal.raise_signal(presses.pop())

    observer = ql.Observer(press)
    observer.registerWith(desk.swaps[1])
    with pytest.raises(RuntimeError, match="observer"):
        desk.book.sensitivities(desk.swaps, on_error="collect")
    assert [quote.value() for quote in desk.swaps] == [0.03, 0.032, 0.035]
    assert set(handlers) == {signal.getsignal(signal.SIGINT)}


def test_a_set_has_no_order_to_go_by():
    with pytest.raises(TypeError, match="quantities"):
        qlext.Book([vanilla(), vanilla()], quantities={1.0, -2.0})


def check_on(executor):
    desk = Desk()
    shifts = {desk.swaps[0]: np.linspace(-0.002, 0.002, 5), desk.one.vol: 0.01}
    for call in (
        lambda **way: desk.book.scenario_values(quotes=shifts, **way),
        lambda **way: desk.book.sensitivities([desk.one.spot], **way),
    ):
        assert call(executor=executor) == pytest.approx(call(), abs=1e-7)


def test_quotes_on_a_thread_pool():
    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        check_on(pool)


def test_quotes_on_a_dask_cluster():
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        check_on(client.get_executor())


def test_clip_stops_at_the_limits():
    desk = Desk()
    book, shocks = qlext.Book(desk.trades[:2]), {"correlation": 0.02, "vol": {desk.two.process: -0.15}}
    with pytest.raises(ValueError, match="clip=True"):
        book.scenario_values(**shocks)
    clipped = book.scenario_values(**shocks, clip=True)[0]
    desk.two.vol.setValue(0.0)
    desk.trades[0].pricingEngine().correlation = 1.0
    assert clipped == pytest.approx(book.values(), abs=1e-12)


def test_a_wide_book_reprices_only_what_moved_and_is_never_stale(monkeypatch):
    from qlext._books.plan import Batch

    stocks, random = [Stock(90.0 + i, 0.2 + 0.02 * i, 0.03, 0.01) for i in range(5)], np.random.default_rng(4)
    legs = [random.choice(5, 2, replace=False) for _ in range(400)]
    trades = [
        spread(qlext.QuadratureSpreadEngine(stocks[i].process, stocks[j].process, 0.5), expiry=TODAY + 10 + n)
        for n, (i, j) in enumerate(legs)
    ]
    book, priced, read = qlext.Book(trades), [], Batch.records
    monkeypatch.setattr(Batch, "records", lambda batch, *rest: priced.append(len(batch.places)) or read(batch, *rest))
    for move, count in (
        (lambda: None, 400),
        (lambda: stocks[0].spot.setValue(95.0), sum(0 in found for found in legs)),
        (lambda: None, 0),
        (lambda: setattr(ql.Settings.instance(), "evaluationDate", TODAY + 19), 390),
        (lambda: setattr(trades[50].pricingEngine(), "correlation", 0.1), 390),
    ):
        move(), priced.clear()
        assert book.values() == pytest.approx([trade.NPV() for trade in trades], abs=1e-12)
        assert sum(priced) == count


def test_bad_arguments():
    trades = [vanilla(qlext.QuadratureEuropeanEngine(Stock().process))] * 2
    for call, words in (
        (lambda: qlext.Book(trades, quantities=[1.0]), "quantities has 1"),
        (lambda: qlext.Book(trades, quantities=[1.0, np.nan]), r"quantities\[1\]"),
        (lambda: qlext.Book(trades, ids=["a", "a"]), "more than once"),
        (lambda: qlext.Book(trades).sensitivities([ql.QuoteHandle(ql.SimpleQuote(1.0))]), "SimpleQuote"),
        (lambda: qlext.Book(trades).sensitivities([ql.SimpleQuote()]), "no value"),
        (lambda: qlext.Book(trades).sensitivities([ql.SimpleQuote(1.0)], step=1e-20), "large enough"),
    ):
        with pytest.raises((ValueError, TypeError), match=words):
            call()
