"""An engine prices with what it shows, however it was subclassed and whatever is assigned to it."""

import copy
import dataclasses
import functools
import gc
import sys
import types
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import QuantLib as ql
from support import TODAY, Stock, flat_curve, pair, payoff, spread, vanilla

import qlext


class Own(qlext.PricingEngine):
    def __init__(self, process, scale=1.0):
        self.process, self.scale = process, scale

    def calculate(self, terms):
        return self.scale * self.process.x0()


class Desk(qlext.QuadratureEuropeanEngine):
    pass


class Wrapper(qlext.PricingEngine):
    def __init__(self, process):
        self.inner = Own(process)

    process = property(lambda self: self.inner.process, lambda self, value: setattr(self.inner, "process", value))

    def calculate(self, terms):
        return self.inner.calculate(terms)


KINDS = [Own, Desk, qlext.QuadratureEuropeanEngine]


@pytest.mark.parametrize("kind", [*KINDS, Wrapper])
def test_an_input_that_comes_back_reprices_and_is_followed_again(kind):
    first, second = Stock(100.0), Stock(120.0)
    engine = kind(first.process)
    option = vanilla(engine)
    for stock in (first, second, first, second):
        engine.process = stock.process
        assert option.NPV() == vanilla(kind(stock.process)).NPV()
        stock.spot.setValue(stock.spot.value() + 1.0)
        assert option.NPV() == vanilla(kind(stock.process)).NPV()


@pytest.mark.parametrize("kind", KINDS)
def test_a_replaced_input_is_let_go_at_once(kind):
    old, heard = Stock(), []
    engine = kind(old.process)
    option, reference = vanilla(engine), weakref.ref(old.process)
    option.NPV(), option.additionalResults()
    engine.process = Stock().process
    del old.process
    gc.collect()
    assert reference() is None
    observer = ql.Observer(lambda: heard.append(1))
    option.NPV(), observer.registerWith(option), old.spot.setValue(1.0)
    assert not heard


def test_assigning_a_plain_number_reprices():
    engine = Own(Stock().process)
    option = vanilla(engine)
    option.NPV()
    engine.scale = 2.0
    assert option.NPV() == 200.0


def test_an_assignment_that_fails_leaves_the_old_input_followed():
    @dataclasses.dataclass(frozen=True)
    class Frozen(Own):
        process: object
        scale: float = 1.0

    class Fussy(Own):
        def __setattr__(self, name, value):
            if name in vars(self):
                raise dataclasses.FrozenInstanceError
            super().__setattr__(name, value)

    for kind in (Frozen, Fussy):
        stock = Stock()
        option = vanilla(kind(stock.process))
        with pytest.raises(dataclasses.FrozenInstanceError):
            option.pricingEngine().process = Stock().process
        option.NPV(), stock.spot.setValue(7.0)
        assert option.NPV() == 7.0


def test_what_a_calculation_stores_is_followed_and_costs_no_second_calculation():
    quotes, calls = {90.0: ql.SimpleQuote(1.0), 110.0: ql.SimpleQuote(2.0)}, []

    class LooksUp(qlext.PricingEngine):
        def calculate(self, terms):
            calls.append(terms.strike)
            self.quote, self.last = quotes[terms.strike], terms
            return self.quote.value()

    engine = LooksUp()
    options = [vanilla(engine, strike=strike) for strike in quotes]
    assert [option.NPV() for option in options * 2] == [1.0, 2.0] * 2 and len(calls) == 2
    quotes[90.0].setValue(3.0)
    assert options[0].NPV() == 3.0


def test_an_engine_may_hold_the_trades_that_it_prices():
    stock, seen = Stock(), []
    engine = Own(stock.process)
    engine.trades = [vanilla(engine), vanilla(engine)]
    observers = [ql.Observer(lambda trade=trade: seen.append(trade.NPV())) for trade in engine.trades]
    for observer, trade in zip(observers, engine.trades, strict=True):
        trade.NPV(), observer.registerWith(trade)
    stock.spot.setValue(7.0)
    assert seen == [7.0, 7.0]


MATRIX = [[1.0, 0.5], [0.5, 1.0]]


@pytest.mark.parametrize("make", [copy.deepcopy, np.array, ql.Matrix, "DataFrame"])
def test_a_matrix_is_copied_and_the_engines_own_may_be_edited(make):
    make = pytest.importorskip("pandas").DataFrame if make == "DataFrame" else make
    legs, given = [leg.process for leg in pair()], make(MATRIX)
    engine = qlext.QuadratureBasketEngine(legs, given)
    option = spread(engine)
    book, before = qlext.Book([option]), option.NPV()
    book.values()

    def edit(matrix, row, column, value):
        if hasattr(matrix, "iloc"):
            matrix.iloc[row, column] = value
        else:
            matrix[row][column] = value

    edit(given, 0, 1, 0.0), edit(given, 1, 0, 0.0), legs.reverse(), engine.update()
    assert option.NPV() == before and engine.correlation[0][1] == 0.5
    edit(engine.correlation, 0, 1, 0.9)
    with pytest.raises(qlext.PricingError, match=r"edited in place.*symmetric"):
        option.NPV()
    assert np.isnan(book.values(on_error="collect")[0])
    edit(engine.correlation, 1, 0, 0.9)
    expected = spread(qlext.QuadratureBasketEngine(legs[::-1], 0.9)).NPV()
    assert book.values()[0] == option.NPV() == expected != before


def test_dated_correlations_and_processes_may_be_edited_too():
    (one, two), other = pair(), Stock(130.0)
    dated = spread(qlext.QuadratureSpreadEngine(one.process, two.process, {TODAY: 0.5}))
    basket = spread(qlext.QuadratureBasketEngine([one.process, two.process], 0.9))
    book = qlext.Book([dated, basket])
    book.values()
    dated.pricingEngine().correlation[TODAY] = 0.9
    assert book.values() == pytest.approx([basket.NPV()] * 2)
    basket.pricingEngine().processes[0] = other.process
    for level in (130.0, 140.0):
        other.spot.setValue(level)
        assert basket.NPV() == pytest.approx(
            spread(qlext.QuadratureSpreadEngine(other.process, two.process, 0.9)).NPV()
        )


@pytest.mark.parametrize("stores_first", [False, True])
def test_a_subclass_that_stores_its_arguments_can_still_assign_them(stores_first):
    class Tidy(qlext.QuadratureEuropeanEngine):
        def __init__(self, process, discount_curve=None):
            if stores_first:
                self.discount_curve, self.rule = discount_curve, None
            super().__init__(process, discount_curve=discount_curve)
            self.discount_curve, self.rule = discount_curve, None

    process, curve = Stock().process, flat_curve(0.2)
    engine = Tidy(process)
    engine.discount_curve, engine.rule = curve, "its own"
    assert vanilla(engine).NPV() == vanilla(qlext.QuadratureEuropeanEngine(process, discount_curve=curve)).NPV()


def test_a_method_set_on_the_engine_itself_reaches_instruments_and_books():
    engine = qlext.QuadratureSpreadEngine(*(leg.process for leg in pair()), 0.5)
    option = spread(engine)
    book, before = qlext.Book([option]), option.NPV()
    book.values()
    engine.calculate = lambda terms: 1.0
    assert [option.NPV(), book.values()[0]] == [1.0, 1.0]
    del engine.calculate
    assert [option.NPV(), book.values()[0]] == pytest.approx([before] * 2)


SOURCE = """
class Lot(ql.BasketOption):
    def NPV(self):
        return 1000.0 * super().NPV()

class OnClass(qlext.PricingEngine):
    held = quote
    def calculate(self, terms):
        return self.held.value()

class Model:
    def characteristic_function(self, u1, u2, t):
        return qlext.models.Lognormal(vol1=quote.value(), vol2=0.1, correlation=0.5).characteristic_function(u1, u2, t)
"""


@pytest.mark.parametrize("name", ["QuantLibTools", "qlext.desk", "numpy.desk", "colorsys"])
def test_a_modules_name_changes_nothing(name, monkeypatch):
    module, quote, legs = types.ModuleType(name), ql.SimpleQuote(0.2), [leg.process for leg in pair()]
    monkeypatch.setitem(sys.modules, name, module)
    vars(module).update(ql=ql, qlext=qlext, quote=quote)
    exec(SOURCE, vars(module))
    lot = module.Lot(ql.SpreadBasketPayoff(payoff("plain", 1, 4.0)), ql.EuropeanExercise(TODAY + 365))
    qlext.attach(lot, qlext.QuadratureSpreadEngine(*legs, 0.5))
    assert qlext.Book([lot]).values()[0] == lot.NPV() > 1000.0
    options = vanilla(module.OnClass()), spread(qlext.CaldanaFusaiSpreadEngine(*legs, model=module.Model()))
    before = [option.NPV() for option in options]
    quote.setValue(0.3)
    assert all(option.NPV() > value for option, value in zip(options, before, strict=True))


def test_two_threads_may_assign_different_arguments():
    legs, curves = [leg.process for leg in pair()], [flat_curve(0.01), flat_curve(0.2)]
    engine = qlext.QuadratureSpreadEngine(*legs, 0.5)
    option, interval = spread(engine), sys.getswitchinterval()

    def assign(name, values):
        for value in values * 100:
            setattr(engine, name, value)

    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(2) as pool:
            for order in (1, -1) * 3:
                list(pool.map(assign, ("correlation", "discount_curve"), ([0.1, 0.9][::order], curves[::order])))
                shown = qlext.QuadratureSpreadEngine(*legs, engine.correlation, discount_curve=engine.discount_curve)
                assert option.NPV() == spread(shown).NPV()
    finally:
        sys.setswitchinterval(interval)


def test_an_assignment_by_an_observer_in_the_middle_of_a_calculation_reprices():
    bell = ql.SimpleQuote(0.0)

    class Rings(Own):
        def calculate(self, terms):
            value = super().calculate(terms)
            bell.setValue(1.0)
            return value

    engine = Rings(Stock().process)
    observer, option = ql.Observer(lambda: setattr(engine, "scale", 2.0)), vanilla(engine)
    observer.registerWith(bell)
    assert [option.NPV(), option.NPV()] == [100.0, 200.0]


@dataclasses.dataclass
class AsDataclass(qlext.QuadratureSpreadEngine):
    legs: list
    correlation: float = 0.5

    def __post_init__(self):
        super().__init__(*self.legs, self.correlation)


class WithSlots(qlext.QuadratureSpreadEngine):
    __slots__ = ("correlation",)

    def __init__(self, legs):
        super().__init__(*legs, np.float64(0.5))
        self.correlation = 0.5


@pytest.mark.parametrize("kind", [AsDataclass, WithSlots])
def test_a_field_or_a_slot_that_holds_the_argument_is_the_argument(kind):
    legs = [leg.process for leg in pair()]
    original = kind(legs)
    engine = copy.copy(original)
    engine.correlation = 0.9
    for found, shown in ((original, 0.5), (engine, 0.9)):
        assert found.correlation == shown
        assert spread(found).NPV() == spread(qlext.QuadratureSpreadEngine(*legs, shown)).NPV()


def test_a_cached_property_and_a_copy_with_frozen_slots_are_followed():
    stock = Stock()

    class Lazy(Own):
        def __init__(self):
            self.scale = 1.0

        process = functools.cached_property(lambda self: stock.process)

    @dataclasses.dataclass(frozen=True, slots=True)
    class Slotted(Own):
        process: object
        scale: float = 1.0

    options = vanilla(Lazy()), vanilla(copy.copy(Slotted(stock.process)))
    for level in (100.0, 7.0):
        stock.spot.setValue(level)
        assert [option.NPV() for option in options] == [level] * 2
