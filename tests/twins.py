"""Drives a qlext instrument and a native twin through the same events. They must agree on everything."""

import pytest
import QuantLib as ql
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, precondition, rule, run_state_machine_as_test
from support import CALL, DAYS, TODAY, Stock, flat_curve, move_to, needs, payoff, spread, vanilla, with_engine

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


@pytest.mark.parametrize("kind", [Vanilla, pytest.param(Spread, marks=needs("BjerksundStenslandSpreadEngine")), Cap])
def test_an_instrument_and_its_native_twin_agree(kind):
    run_state_machine_as_test(lambda: Twins(kind), settings=settings(max_examples=150, stateful_step_count=40))
