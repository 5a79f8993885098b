"""What a long-running service does to its trades: observers, signals, threads, and letting go of things."""

import gc
import os
import pickle
import signal
import subprocess
import sys
import threading
import traceback
import types
import weakref
from concurrent.futures import ThreadPoolExecutor

import pytest
import QuantLib as ql
from support import ROOT, TODAY, Stock, move_to, needs, pair, spread, vanilla
from twins import outcome

import qlext


def observe(watched, callback):
    observer = ql.Observer(callback)
    observer.registerWith(watched)
    return observer


def run(code):
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join([str(ROOT), str(ROOT / "tests")])}
    return subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True, text=True)


def held_by_composite(option):
    composite = ql.CompositeInstrument()
    composite.add(qlext.as_native(option))
    return composite


def test_a_tick_runs_no_python_of_qlexts():
    stock, frames = Stock(), []
    option = vanilla(qlext.QuadratureEuropeanEngine(stock.process))
    composite, book = held_by_composite(option), qlext.Book([option])
    before = composite.NPV(), book.values()[0]
    sys.setprofile(lambda frame, event, _: frames.append(frame.f_code.co_filename) if event == "call" else None)
    try:
        stock.spot.setValue(101.0)
    finally:
        sys.setprofile(None)
    assert [name for name in frames if "qlext" in name.removeprefix(sys.prefix)] == []
    assert composite.NPV() == book.values()[0] == option.NPV() > max(before)


@pytest.mark.parametrize("on_trade", [False, True])
def test_another_observers_error_loses_no_tick(on_trade):
    cases = []
    for _ in range(30):  # the order of observers depends on addresses
        stock, heard = Stock(), []
        engine = qlext.QuadratureEuropeanEngine(stock.process)
        option, other = vanilla(engine), vanilla(engine)
        observers = (
            observe(other if on_trade else stock.spot, lambda: 1 / 0),
            observe(option, lambda h=heard: h.append(1)),
        )
        composite, book = held_by_composite(option), qlext.Book([option])
        composite.NPV(), book.values(), other.NPV()
        with pytest.raises(RuntimeError):
            stock.spot.setValue(110.0)
        expected = vanilla(ql.AnalyticEuropeanEngine(stock.process)).NPV()
        assert heard and [composite.NPV(), book.values()[0], option.NPV()] == pytest.approx([expected] * 3)
        cases.append(observers)


def test_an_observer_of_one_trade_sees_the_new_price_of_every_other():
    stock, seen = Stock(), []
    options = [vanilla(qlext.QuadratureEuropeanEngine(stock.process)) for _ in range(8)]
    observers = [observe(option, lambda: seen.extend(other.NPV() for other in options)) for option in options]
    for level in (105.0, 110.0):
        options[0].NPV(), [option.NPV() for option in options], seen.clear()
        stock.spot.setValue(level)
        assert len(seen) >= 64 and set(seen) == {options[0].NPV()}
    assert observers


def test_only_the_first_change_after_a_price_is_passed_on():
    stock, heard = Stock(), []
    option = vanilla(qlext.QuadratureEuropeanEngine(stock.process))
    observer = observe(option, lambda: heard.append(stock.spot.value()))
    for level, prices in ((101.0, True), (102.0, False), (103.0, True), (104.0, False)):
        stock.spot.setValue(level)
        if prices:
            option.NPV()
    observer.unregisterWith(option)
    assert heard == [102.0, 104.0]


def test_a_tick_from_another_thread_in_the_middle_of_a_calculation_is_not_lost():
    class Slow(qlext.PricingEngine):
        def __init__(self, quote):
            self.quote = quote

        def calculate(self, terms):
            value = self.quote.value()
            ticker = threading.Thread(target=self.quote.setValue, args=(2.0,))
            ticker.start(), ticker.join()
            return value

    option = vanilla(Slow(ql.SimpleQuote(1.0)))
    assert [option.NPV(), option.NPV()] == [1.0, 2.0]
    assert held_by_composite(vanilla(Slow(ql.SimpleQuote(1.0)))).NPV() == 2.0


@pytest.mark.parametrize("kind", ["weighted", "Margrabe", "expired"])
def test_observers_see_only_finished_prices_during_attach(kind):
    (one, two), seen = pair(), []
    legs = one.process, two.process, 0.5
    if kind == "Margrabe":
        option = ql.MargrabeOption(2, 3, ql.EuropeanExercise(TODAY + 365))
        option.setPricingEngine(ql.AnalyticEuropeanMargrabeEngine(*legs[:2], 0.0))
    else:
        option = spread(ql.Fd2dBlackScholesVanillaEngine(*legs, 9, 9, 3), weights=(1.0, -0.9))
    move_to(TODAY + 400 * (kind == "expired"))
    option.NPV()
    observer = observe(option, lambda: seen.append(outcome(option)))  # a curve may hear of a new date later than it
    qlext.attach(option, qlext.QuadratureSpreadEngine(*legs))
    assert seen == [option.NPV()]
    move_to(TODAY)
    observer.unregisterWith(option)
    assert seen[-1] == option.NPV() > 0.0


@needs("ObservableSettings")
def test_no_process_wide_switch_is_touched(monkeypatch):
    (one, two), updates, states = pair(), ql.ObservableSettings.instance(), []
    for module, name in ((gc, "disable"), (gc, "enable"), (signal, "signal")):
        monkeypatch.setattr(module, name, lambda *_, name=name: pytest.fail(f"{name} was called"))
    sys.setprofile(lambda *_: states.append(updates.updatesEnabled()))
    try:
        option = spread(qlext.QuadratureSpreadEngine(one.process, two.process, 0.5), weights=(1.0, -2.0))
        option.NPV(), one.spot.setValue(101.0), qlext.Book([option]).sensitivities([one.spot])
    finally:
        sys.setprofile(None)
    assert states and all(states)


def test_observers_that_drop_and_attach_crash_nothing():
    result = run(
        """
import os; from test_live_service import *
move_to(TODAY)
for attaches in (False, True) * 4:
    stock = Stock()
    trades = [vanilla(qlext.QuadratureEuropeanEngine(stock.process)) for _ in range(3)]
    def react():
        for trade in trades if attaches else ():
            trade.setPricingEngine(qlext.QuadratureEuropeanEngine(Stock().process))
        trades.clear(), gc.collect(), vanilla(qlext.QuadratureEuropeanEngine(Stock().process)).NPV()
    observers = [observe(trade, react) for trade in trades if trade.NPV()]
    stock.spot.setValue(101.0)
    assert not trades
"""
    )
    assert result.returncode == 0, result.stderr


def test_a_frozen_failure_is_raised_afresh_each_time():
    option, errors = vanilla(qlext.QuadratureEuropeanEngine(Stock(-1.0).process)), []
    option.freeze()
    for ask in (option.NPV, option.NPV, option.delta):
        with pytest.raises(qlext.PricingError, match="spot is -1") as caught:
            ask()
        errors.append(caught.value)
    depths = [len(traceback.extract_tb(error.__traceback__)) for error in errors]
    assert errors[0] is not errors[1] and depths[0] == depths[1]


def test_after_install_a_native_trade_in_a_cycle_is_collected_and_a_python_one_is_kept():
    qlext.install()
    stock, composite = Stock(), ql.CompositeInstrument()
    native, later = (vanilla(ql.AnalyticEuropeanEngine(stock.process), strike=strike) for strike in (90.0, 110.0))
    composite.add(native), composite.add(later)
    native.position = composite
    later.setPricingEngine(qlext.QuadratureEuropeanEngine(stock.process))
    references = weakref.ref(native), weakref.ref(later)
    del native, later
    gc.collect()
    assert [reference() is None for reference in references] == [True, False]
    for level in (100.0, 105.0):
        stock.spot.setValue(level)
        expected = sum(vanilla(ql.AnalyticEuropeanEngine(stock.process), strike=k).NPV() for k in (90.0, 110.0))
        assert composite.NPV() == pytest.approx(expected)
    del composite
    assert references[1]() is None


def test_a_cycle_through_as_native_is_collected_if_it_is_weak():
    option = vanilla(qlext.QuadratureEuropeanEngine(Stock().process))
    composite = held_by_composite(option)
    option.position, reference = weakref.ref(composite), weakref.ref(option)
    del option, composite
    assert reference() is None


def test_risk_is_a_plain_dict():
    one, two = pair()
    risk = qlext.Book([spread(qlext.QuadratureBasketEngine([one.process, two.process], 0.5))]).risk()
    assert type(risk) is dict and pickle.loads(pickle.dumps(risk))["deltas"][0][0] == risk["delta1"][0]


VOL = ql.SimpleQuote(0.25)


class Model:
    def __init__(self, vol=None):
        self.vol = vol

    def first_vol(self):
        return self.vol if isinstance(self.vol, float) else self.vol.value()

    def characteristic_function(self, u1, u2, t):
        law = qlext.models.Lognormal(vol1=self.first_vol(), vol2=0.2, correlation=0.5)
        return law.characteristic_function(u1, u2, t)


class OnGlobal(Model):
    def first_vol(self):
        return VOL.value()


class Patient(ThreadPoolExecutor):
    """Starts no job until it is asked for a result, by when the quotes have moved on."""

    def __init__(self):
        super().__init__(1)
        self.jobs = 0

    def submit(self, function, *arguments):
        self.jobs += 1
        return types.SimpleNamespace(done=lambda: False, result=lambda: function(*arguments), cancel=lambda: None)


@pytest.mark.parametrize("kind", ["attribute", "global", "set by an observer"])
def test_a_shipped_job_holds_no_live_market(kind):
    legs, model = (
        [leg.process for leg in pair()],
        {"attribute": Model(VOL), "global": OnGlobal()}.get(kind, Model(0.25)),
    )
    engine = qlext.CaldanaFusaiSpreadEngine(*legs, model=model)

    def recalibrate():
        if kind == "set by an observer":
            model.vol = VOL.value()
            engine.update()

    observer, book, executor = observe(VOL, recalibrate), qlext.Book([spread(engine)]), Patient()
    found = book.scenario_totals(quotes={VOL: [-0.1, 0.1]}, executor=executor)
    observer.unregisterWith(VOL)
    expected = [spread(qlext.CaldanaFusaiSpreadEngine(*legs, model=Model(vol))).NPV() for vol in (0.15, 0.35)]
    assert found == pytest.approx(expected) and bool(executor.jobs) == (kind == "set by an observer")


class OnHiddenGlobal(Model):
    def first_vol(self):
        return globals()["VOL"].value()


def test_a_model_that_reads_the_market_unseen_is_an_error_on_an_executor():
    engine = qlext.CaldanaFusaiSpreadEngine(*(leg.process for leg in pair()), model=OnHiddenGlobal())
    with pytest.raises(qlext.PricingError, match="other values on the executor"):
        qlext.Book([spread(engine)]).scenario_totals(quotes={VOL: [-0.1, 0.1]}, executor=Patient())


def test_another_memory_layout_is_a_clear_error_at_import():
    result = run(
        "import ctypes, QuantLib; real = ctypes.string_at;"
        "ctypes.string_at = lambda address, size: real(address + 64, size); import qlext"
    )
    assert "ImportError: qlext reads whether an instrument is frozen from QuantLib's C++ memory" in result.stderr
