"""Drives a qlext instrument and a native twin through the same events. They must agree on everything.

python tests/twins.py --sequences 2000     # in a live service, for each kind of instrument
"""

import argparse
import contextlib
import gc
import signal
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest
import QuantLib as ql
from hypothesis import HealthCheck, Phase, seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, precondition, rule, run_state_machine_as_test
from support import CALL, DAYS, TODAY, Stock, flat_curve, move_to, payoff, spread, vanilla, with_engine

import qlext

UPDATES = ql.ObservableSettings.instance() if hasattr(ql, "ObservableSettings") else None
PAIR = st.integers(0, 3)


class Vanilla:
    """``natives`` are instruments whose values, times ``weights``, add up to ours."""

    weights, tolerance, takes_native_engines = (1.0,), 1e-9, True

    def __init__(self):
        self.stock, self.other = Stock(), Stock(96.0, 0.3)
        self.quotes, self.curve = [self.stock.spot, self.stock.vol, self.other.spot], self.stock.rates

    def engines(self, which):
        process = (self.stock, self.other)[which].process
        return qlext.QuadratureEuropeanEngine(process), ql.AnalyticEuropeanEngine(process)

    def instruments(self):
        return vanilla(), [vanilla()]


class Spread(Vanilla):
    def __init__(self):
        super().__init__()
        self.other.process = ql.BlackScholesProcess(ql.QuoteHandle(self.other.spot), self.curve, self.other.surface)

    def engines(self, which):
        market = self.stock.process, self.other.process, (0.5, -0.2)[which]
        return qlext.BjerksundStenslandSpreadEngine(*market), ql.BjerksundStenslandSpreadEngine(*market)

    def instruments(self):
        return spread(), [spread()]


class Cap:
    weights, tolerance, takes_native_engines = (5e5, -5e5), 1e-7, False

    def __init__(self):
        self.quotes = [ql.SimpleQuote(x) for x in (0.3, 0.2, 0.03)]
        self.curve = ql.RelinkableYieldTermStructureHandle(flat_curve(self.quotes[2]).currentLink())
        self.index = ql.Euribor6M(self.curve)
        self.dates = ql.Schedule([TODAY + 182, TODAY + 365])
        self.index.addFixing(self.index.fixingDate(TODAY + 182), 0.04)

    def engines(self, which):
        quote = ql.QuoteHandle(self.quotes[which])
        vols = ql.ConstantOptionletVolatility(0, ql.NullCalendar(), ql.Following, quote, DAYS)
        handle = ql.OptionletVolatilityStructureHandle(vols)
        return qlext.DigitalCapFloorEngine(self.curve, handle), ql.BlackCapFloorEngine(self.curve, handle)

    def instruments(self):
        leg = ql.IborLeg([1.0], self.dates, self.index)
        natives = [ql.Cap(leg, [0.03 + gap]) for gap in (-1e-6, 1e-6)]
        return qlext.DigitalCapFloor(leg, payoff("cash", CALL, 0.03, 1.0)), natives


def outcome(instrument):
    try:
        return instrument.NPV()
    except RuntimeError:
        return "an error"


class Screen:
    """An observer that reprices on every notification."""

    def __init__(self, instrument):
        self.seen = seen = [outcome(instrument)]
        self.instrument, self.observer = instrument, ql.Observer(lambda: seen.append(outcome(instrument)))
        self.observer.registerWith(instrument)


class Twins(RuleBasedStateMachine):
    def __init__(self, kind):
        super().__init__()
        move_to(TODAY)
        self.market = kind()
        self.levels = [quote.value() for quote in self.market.quotes]
        self.engines = [self.market.engines(which) for which in (0, 1)]
        self.pairs, self.screens = [], []
        self.new_option(0)

    def all_of(self, pair):
        ours, natives = self.pairs[pair % len(self.pairs)]
        return [ours, *natives]

    def agree(self, ours, *natives):
        if "an error" in natives:
            assert ours == "an error"
        else:
            expected = sum(weight * value for weight, value in zip(self.market.weights, natives, strict=True))
            assert ours == pytest.approx(expected, abs=self.market.tolerance)

    @rule(which=st.integers(0, 2), factor=st.sampled_from([0.9, 1.0, 1.07]))
    def move_a_quote(self, which, factor):
        self.market.quotes[which].setValue(self.levels[which] * factor)

    @precondition(lambda self: UPDATES is not None)
    @rule(which=st.sampled_from([0, 2]))
    def bad_tick(self, which):
        # A fixed or expired caplet needs no vol, though the native engine may still read one.
        self.market.quotes[2 if isinstance(self.market, Cap) else which].reset()

    @rule(rate=st.sampled_from([0.02, 0.035]))
    def relink(self, rate):
        self.market.curve.linkTo(flat_curve(rate).currentLink())

    @rule(days=st.sampled_from([0, 30, 200, 400]))
    def move_the_date(self, days):
        # Curves that miss a move in the date start in the past or the future, where the engines' checks differ.
        if UPDATES is None or UPDATES.updatesEnabled():
            move_to(TODAY + days)

    @rule(pair=PAIR)
    def freeze(self, pair):
        # qlext prices before it freezes, where QuantLib keeps whatever it last priced.
        if "an error" not in [outcome(instrument) for instrument in self.all_of(pair)]:
            for instrument in self.all_of(pair):
                instrument.freeze()

    @rule(pair=PAIR, method=st.sampled_from(["unfreeze", "recalculate", "deepUpdate"]))
    def call(self, pair, method):
        failed = set()
        for instrument in self.all_of(pair) if hasattr(ql.Instrument, method) else ():
            try:
                getattr(instrument, method)()
                failed.add(False)
            except RuntimeError:
                failed.add(True)
        assert len(failed) <= 1

    @rule(pair=PAIR, which=st.integers(0, 1), native=st.booleans())
    def change_engine(self, pair, which, native):
        ours, *natives = self.all_of(pair)
        with_engine(ours, self.engines[which][native and self.market.takes_native_engines])
        for instrument in natives:
            instrument.setPricingEngine(self.engines[which][1])

    @precondition(lambda self: UPDATES is not None)
    @rule(deferred=st.booleans())
    def switch_updates(self, deferred):
        UPDATES.disableUpdates(deferred) if UPDATES.updatesEnabled() else UPDATES.enableUpdates()

    @precondition(lambda self: len(self.pairs) < 4)
    @rule(which=st.integers(0, 1))
    def new_option(self, which):
        self.pairs.append(self.market.instruments())
        self.change_engine(len(self.pairs) - 1, which, False)

    @rule(pair=PAIR)
    def watch(self, pair):
        self.screens.append([Screen(instrument) for instrument in self.all_of(pair)])

    @rule(pair=PAIR)
    def price(self, pair):
        self.agree(*map(outcome, self.all_of(pair)))

    @rule()
    def look_at_the_screens(self):
        for screens in self.screens:
            if UPDATES is None and any("an error" in screen.seen for screen in screens[1:]):
                continue  # on older wheels, an instrument that has failed stops notifying
            self.agree(*(screen.seen[-1] for screen in screens))

    def teardown(self):
        try:
            self.look_at_the_screens()
            for pair in range(len(self.pairs)):
                self.price(pair)
        finally:
            for screen in (screen for screens in self.screens for screen in screens):
                screen.observer.unregisterWith(screen.instrument)
            if UPDATES is not None:
                UPDATES.enableUpdates()


class Interrupt(Exception):
    is_expected = False  # a signal can be delivered long after its timer ran out


def interrupt(number, frame):
    if Interrupt.is_expected:
        raise Interrupt


def despite_observers(action, *arguments):
    """As a feed handler does, it carries on when an observer fails."""
    try:
        action(*arguments)
    except RuntimeError as error:
        if "notify" not in str(error):
            raise


class LiveTwins(Twins):
    """The same among observers that raise, drop, attach and collect, with signals and other threads.

    A book and a native composite hold each trade too, since their values must be as right as its own.
    """

    def __init__(self, kind):
        self.which, self.holders, self.observers, self.doomed = {}, [], [], []
        self.is_busy = self.may_miss_news = False
        super().__init__(kind)

    def observe(self, action, pair, on_quote):
        def callback():
            if not self.is_busy:
                self.is_busy = True
                try:
                    action()
                finally:
                    self.is_busy = False

        observer, watched = ql.Observer(callback), self.market.quotes[pair % 3] if on_quote else self.all_of(pair)[0]
        observer.registerWith(watched)
        self.observers.append((observer, watched))

    def attach_afresh(self, pair):
        """An equal engine, on a trade that has one of qlext's. A native engine can't be changed in mid-notification."""
        ours = self.all_of(pair)[0]
        if (which := self.which.get(id(ours))) is not None:
            qlext.attach(ours, self.market.engines(which)[0])

    @rule(pair=PAIR, on_quote=st.booleans())
    def add_an_observer_that_raises(self, pair, on_quote):
        self.may_miss_news = True  # QuantLib calls the next Python observer with that error still set
        self.observe(lambda: 1 / 0, pair, on_quote)

    @rule(pair=PAIR, on_quote=st.booleans())
    def add_an_observer_that_collects(self, pair, on_quote):
        self.observe(lambda: gc.collect(1), pair, on_quote)

    @rule(pair=PAIR, other=PAIR, on_quote=st.booleans())
    def add_an_observer_that_attaches(self, pair, other, on_quote):
        self.observe(lambda: self.attach_afresh(other), pair, on_quote)

    @rule(which=st.integers(0, 1), in_a_cycle=st.booleans())
    def add_a_trade_that_its_observer_drops(self, which, in_a_cycle):
        trade = with_engine(self.market.instruments()[0], self.market.engines(which)[0])
        trade.itself = trade if in_a_cycle else None
        outcome(trade)
        kept = [trade]
        observer = ql.Observer(lambda: (kept.clear(), gc.collect(1)))
        observer.registerWith(trade)
        self.doomed.append(observer)

    @rule(which=st.integers(0, 2), factor=st.sampled_from([0.9, 1.0, 1.07]))
    def move_a_quote(self, which, factor):
        despite_observers(super().move_a_quote, which, factor)

    @precondition(lambda self: UPDATES is not None)
    @rule(which=st.sampled_from([0, 2]))
    def bad_tick(self, which):
        despite_observers(super().bad_tick, which)

    @rule(rate=st.sampled_from([0.02, 0.035]))
    def relink(self, rate):
        despite_observers(super().relink, rate)

    @rule(days=st.sampled_from([0, 30, 200, 400]))
    def move_the_date(self, days):
        despite_observers(move_to, TODAY + days)

    @rule(pair=PAIR, method=st.sampled_from(["unfreeze", "recalculate", "deepUpdate"]))
    def call(self, pair, method):
        for instrument in self.all_of(pair) if hasattr(ql.Instrument, method) else ():
            with contextlib.suppress(RuntimeError):
                getattr(instrument, method)()

    @rule(pair=PAIR, which=st.integers(0, 1), native=st.booleans())
    def change_engine(self, pair, which, native):
        (ours, *natives), native = self.all_of(pair), native and self.market.takes_native_engines
        self.which[id(ours)] = None if native else which
        despite_observers(with_engine, ours, self.engines[which][native])
        for instrument in natives:
            despite_observers(instrument.setPricingEngine, self.engines[which][1])

    def switch_updates(self):
        """Not here, since it would act on the other thread too."""

    @rule(pair=PAIR)
    def hold(self, pair):
        ours, composite = self.all_of(pair)[0], ql.CompositeInstrument()
        composite.add(qlext.as_native(ours))
        self.holders.append((ours, composite, qlext.Book([ours])))

    def tick_and_price(self, pair, which, count):
        for tick in range(count):
            self.move_a_quote(which, (0.9, 1.07)[tick % 2])
            outcome(self.all_of(pair)[0])

    @precondition(lambda self: hasattr(signal, "setitimer"))
    @rule(pair=PAIR, which=st.integers(0, 2), microseconds=st.integers(1, 300), attaches=st.booleans())
    def tick_until_a_signal(self, pair, which, microseconds, attaches):
        self.may_miss_news = True  # it may land in a screen
        try:
            Interrupt.is_expected = True
            signal.setitimer(signal.ITIMER_REAL, 1e-6 * microseconds)
            while signal.getitimer(signal.ITIMER_REAL)[0]:
                self.tick_and_price(pair, which, 2)
                if attaches:
                    despite_observers(self.attach_afresh, pair)
            Interrupt.is_expected = False
        except Interrupt:
            Interrupt.is_expected = False
        self.is_busy = False
        self.price(pair)

    @rule(pair=PAIR, which=st.integers(0, 2))
    def price_while_another_thread_ticks(self, pair, which):
        self.may_miss_news = True  # a screen may be overtaken between asking and showing
        ticker = threading.Thread(target=lambda: [self.move_a_quote(which, x) for x in (0.9, 1.0, 1.07) * 4])
        ticker.start()
        while ticker.is_alive():
            outcome(self.all_of(pair)[0])
        self.price(pair)

    @rule()
    def look_at_the_screens(self):
        if not self.may_miss_news:
            super().look_at_the_screens()
        for ours, composite, book in self.holders:
            if "frozen" in repr(ours):  # as in QuantLib, it doesn't say that it has expired
                continue
            held, value = outcome(composite), outcome(ours)
            if UPDATES is not None or "an error" not in (held, value):  # on older wheels, a failure stops the news
                assert held == value
            if value != "an error":
                assert book.values()[0] == pytest.approx(value, abs=1e-12)

    def teardown(self):
        try:
            super().teardown()
        finally:
            for observer, watched in self.observers:
                observer.unregisterWith(watched)
            self.observers.clear()  # their callbacks hold this machine, out of the garbage collector's sight
            self.doomed.clear()


def serve_another_market(stop, faults):
    """Attaches, prices and makes garbage, on a market that the evaluation date doesn't reach."""
    spot = ql.SimpleQuote(100.0)
    rates = ql.YieldTermStructureHandle(ql.FlatForward(TODAY, 0.0, DAYS))
    vols = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(TODAY, ql.NullCalendar(), 0.2, DAYS))
    process = ql.BlackScholesProcess(ql.QuoteHandle(spot), rates, vols)
    while not stop.wait(1e-3):
        request = {"trade": vanilla(qlext.SkewDigitalEngine(process), "asset", strike=0.0, expiry=TODAY + 9000)}
        request["itself"] = request
        for level in (101.0, 99.0):
            spot.setValue(level)
            if request["trade"].NPV() != pytest.approx(level):
                faults.append(level)


KINDS = [Vanilla, Cap, *([Spread] if hasattr(ql, "BjerksundStenslandSpreadEngine") else [])]


def main():
    parser = argparse.ArgumentParser(description="Twins in a live service. A crash is a failure.")
    parser.add_argument("--sequences", type=int, default=2000, help="for each kind of instrument")
    parser.add_argument("--seed", type=int, default=1)
    given = parser.parse_args()
    if hasattr(signal, "setitimer"):
        signal.signal(signal.SIGALRM, interrupt)
    sys.setswitchinterval(2e-5)
    sys.unraisablehook = lambda _: None  # a signal or an observer's error may land in one of Hypothesis's callbacks
    warnings.simplefilter(
        "ignore", qlext.ArbitrageWarning
    )  # of a price that mixes two markets, as the other thread ticks
    warnings.filterwarnings("ignore", "a value that QuantLib asked")
    stop, faults = threading.Event(), []
    with ThreadPoolExecutor(1) as pool:
        other = pool.submit(serve_another_market, stop, faults)
        try:
            for kind in KINDS:
                run_state_machine_as_test(
                    seed(given.seed)(lambda kind=kind: LiveTwins(kind)),
                    settings=settings(
                        max_examples=given.sequences,
                        stateful_step_count=40,
                        deadline=None,
                        database=None,
                        phases=[Phase.generate],
                        suppress_health_check=list(HealthCheck),
                    ),
                )
        finally:
            stop.set()
        other.result()
    assert not faults, f"{len(faults)} stale prices in the other thread"
    gc.collect()
    trades = [found for found in gc.get_objects() if issubclass(type(found), ql.Instrument)]
    assert len(trades) < 50, f"{len(trades)} instruments are still alive"
    print(f"{given.sequences} sequences on each of {len(KINDS)} kinds of instrument, on QuantLib {ql.__version__}")


if __name__ == "__main__":
    main()
