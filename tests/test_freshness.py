"""No result outlives the market that gave it, wherever that market is kept and however it changes."""

import copy
import dataclasses
import functools
import os
import subprocess
import sys
import types
import weakref

import numpy as np
import pytest
import QuantLib as ql
from support import DAYS, ROOT, TODAY, Stock, move_to, needs, pair, smooth_surface, spread, vanilla

import qlext

GLOBAL_VOL = ql.SimpleQuote(0.3)


def holding(read, **attributes):
    """A model whose first vol is ``read(model)``."""

    def characteristic_function(self, u1, u2, t):
        return qlext.models.Lognormal(vol1=read(self), vol2=0.3, correlation=0.5).characteristic_function(u1, u2, t)

    return type("Model", (), {"characteristic_function": characteristic_function, **attributes})()


def with_attribute(value, read, **attributes):
    model = holding(lambda self: read(self.held).value(), **attributes)
    model.held = value
    return model


@dataclasses.dataclass(slots=True)
class Slotted:
    vol: ql.Quote


@pytest.mark.parametrize(
    "make",
    [
        lambda vol: with_attribute(vol, lambda held: held, __slots__=("held",)),
        lambda vol: with_attribute([{"a": types.SimpleNamespace(b=Slotted(vol))}], lambda held: held[0]["a"].b.vol),
        lambda vol: with_attribute(np.array([ql.QuoteHandle(vol)], object), lambda held: held[0]),
        lambda vol: with_attribute(functools.partial(ql.QuoteHandle, vol), lambda held: held()),
        lambda vol: holding(lambda self: self.on_class.value(), on_class=vol),
        lambda vol: with_attribute(ql.QuoteHandleVector([ql.QuoteHandle(vol)]), lambda held: held[0]),
        lambda vol: with_attribute(weakref.ref(vol), lambda held: held()),
        lambda vol: type("Both", (dict, type(holding(lambda self: vol.value()))), {})(),
        lambda vol: holding(lambda self: vol.value()),
        lambda vol: holding(lambda self: GLOBAL_VOL.value()),
    ],
)
def test_a_models_quotes_are_followed_wherever_it_keeps_them(make):
    vol, legs = ql.SimpleQuote(0.3), [leg.process for leg in pair()]
    GLOBAL_VOL.setValue(0.3)
    model = make(vol)
    option = spread(qlext.CaldanaFusaiSpreadEngine(*legs, model=model))
    before = option.NPV()
    vol.setValue(0.5), GLOBAL_VOL.setValue(0.5)
    assert before < option.NPV() == spread(qlext.CaldanaFusaiSpreadEngine(*legs, model=model)).NPV()


def test_update_finds_a_models_new_quote_and_an_engine_follows_its_class():
    model, vol = with_attribute(ql.SimpleQuote(0.3), lambda held: held), ql.SimpleQuote(0.3)

    class OnClass(qlext.PricingEngine):
        quote = vol

        def calculate(self, terms):
            return self.quote.value()

    engine = qlext.CaldanaFusaiSpreadEngine(*(leg.process for leg in pair()), model=model)
    model.held = vol
    engine.update()
    options = spread(engine), vanilla(OnClass())
    before = [option.NPV() for option in options]
    vol.setValue(0.5)
    assert all(option.NPV() > value for option, value in zip(options, before, strict=True))


@needs("ObservableSettings")
@pytest.mark.parametrize("kind", [qlext.QuadratureSpreadEngine, qlext.SmileSpreadEngine])
def test_a_new_option_and_a_book_see_a_change_that_nobody_announced(kind):
    (one, two), updates = pair(), ql.ObservableSettings.instance()
    engine = kind(one.process, two.process, 0.5)
    old = spread(engine)
    for move in (
        lambda: one.spot.setValue(120.0),
        lambda: two.vol.setValue(0.4),
        lambda: one.surface.linkTo(smooth_surface()),
    ):
        before = old.NPV()
        updates.disableUpdates(False), move(), updates.enableUpdates()
        expected = spread(kind(one.process, two.process, 0.5)).NPV()
        assert old.NPV() == before != expected == spread(engine).NPV() == qlext.Book([spread(engine)]).values()[0]
        old.deepUpdate()
        assert old.NPV() == expected


@needs("ObservableSettings")
@pytest.mark.parametrize("kind", ["lognormal", "smile", "vanilla"])
def test_greeks_come_from_the_market_that_gave_the_value(kind):
    (one, two), updates = pair(), ql.ObservableSettings.instance()
    engine = {"lognormal": qlext.QuadratureSpreadEngine, "smile": qlext.SmileSpreadEngine}.get(kind)
    early, late = (
        spread(engine(one.process, two.process, 0.5))
        if engine
        else vanilla(qlext.QuadratureEuropeanEngine(one.process))
        for _ in "12"
    )
    expected = early.NPV(), early.delta(), early.additionalResults()
    late.NPV()
    updates.disableUpdates(False), one.spot.setValue(120.0), updates.enableUpdates()
    assert (late.NPV(), late.delta(), late.additionalResults()) == expected


def test_a_model_may_hold_its_own_option():
    vol, seen = ql.SimpleQuote(0.3), []
    desk = holding(lambda self: vol.value())
    desk.option = spread()
    qlext.attach(desk.option, qlext.CaldanaFusaiSpreadEngine(*(leg.process for leg in pair()), model=desk))
    observer = ql.Observer(lambda: seen.append(desk.option.NPV()))
    before = desk.option.NPV()
    observer.registerWith(desk.option), vol.setValue(0.5), observer.unregisterWith(desk.option)
    assert seen == [desk.option.NPV()] != [before]


def test_frozen_dataclass_engines_follow_their_quotes_and_plain_ones_can_be_copied():
    @dataclasses.dataclass(frozen=True)
    class Own(qlext.PricingEngine):
        level: object

        def calculate(self, terms):
            return self.level[0] if isinstance(self.level, list) else self.level.value()

    quote = ql.SimpleQuote(1.0)
    option = vanilla(Own(quote))
    option.NPV(), quote.setValue(2.0)
    assert option.NPV() == 2.0 == vanilla(copy.deepcopy(Own([2.0]))).NPV()


def test_a_section_that_follows_the_date_in_silence():
    process, cases = Stock(100.0, 0.3, 0.0).process, []
    for _ in range(20):  # the order of notifications depends on addresses
        section = ql.FlatSmileSection(TODAY + 60, 0.3, DAYS, ql.Date(), 100.0)
        option = vanilla(
            qlext.SkewDigitalEngine(process, smile=section), "cash", strike=110.0, extra=1.0, expiry=TODAY + 60
        )
        observer = ql.Observer(option.NPV)
        option.NPV(), observer.registerWith(option)
        cases.append((section, option, observer))
    move_to(TODAY + 50)
    for section, option, observer in cases:
        observer.unregisterWith(option)
        assert option.NPV() == pytest.approx(section.digitalOptionPrice(110.0), rel=1e-5)


def test_a_frozen_native_instrument_keeps_its_results_under_its_first_python_engine():
    stock = Stock()
    option = vanilla(ql.AnalyticEuropeanEngine(stock.process))
    before = option.NPV(), option.delta()
    option.freeze(), stock.spot.setValue(110.0)
    qlext.attach(option, qlext.QuadratureEuropeanEngine(stock.process))
    assert (option.NPV(), option.delta()) == before
    option.unfreeze()
    assert option.NPV() == pytest.approx(vanilla(ql.AnalyticEuropeanEngine(stock.process)).NPV())


def test_observers_see_nothing_of_how_a_basket_is_read():
    one, two = pair()
    option, seen = spread(ql.Fd2dBlackScholesVanillaEngine(one.process, two.process, 0.5, 9, 9, 3), weights=(1, -2)), []
    observer = ql.Observer(lambda: seen.append(option.NPV()))
    option.NPV(), observer.registerWith(option)
    qlext.attach(option, qlext.QuadratureSpreadEngine(one.process, two.process, 0.5))
    observer.unregisterWith(option)
    assert seen == [option.NPV()]


def test_the_ordinary_calls_give_the_same_prices_where_the_fast_ones_are_absent():
    code = (
        "import QuantLib as ql; {}; import released_api as api; from qlext._bridge import wheel;"
        "api.move_to(api.TODAY);"
        "print(wheel.unwrap(api.TODAY) is api.TODAY, [(trade.NPV(), trade.delta()) for trade in api.trades().values()])"
    )
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join([str(ROOT), str(ROOT / "tests")])}
    fast, ordinary = (
        subprocess.check_output([sys.executable, "-c", code.format(change)], env=environment, text=True).split(" ", 1)
        for change in ("pass", "del ql._QuantLib")
    )
    assert (fast[0], ordinary[0], fast[1]) == ("False", "True", ordinary[1])
