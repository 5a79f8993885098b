"""Engines that read one vol at the forward say so, once, on a surface with a smile."""

import contextlib
import warnings

import numpy as np
import pytest
import QuantLib as ql
from support import CALL, DAYS, TODAY, Stock, grid_surface, move_to, payoff, smooth_surface, spread, vanilla

import qlext
from qlext import CashSettledOption, PriceLeg, SmileWarning

ENGINES = {
    "QuadratureSpreadEngine": (lambda a, b: qlext.QuadratureSpreadEngine(a, b, 0.5), "SmileSpreadEngine"),
    "BjerksundStenslandSpreadEngine": (
        lambda a, b: qlext.BjerksundStenslandSpreadEngine(a, b, 0.5),
        "SmileSpreadEngine",
    ),
    "CaldanaFusaiSpreadEngine": (lambda a, b: qlext.CaldanaFusaiSpreadEngine(a, b, 0.5), "SmileSpreadEngine"),
    "QuadratureBasketEngine": (lambda a, b: qlext.QuadratureBasketEngine([a, b], 0.5), "SmileBasketEngine"),
    "BachelierBasketEngine": (lambda a, b: qlext.BachelierBasketEngine([a, b], 0.5), "normal vols"),
}
every_engine = pytest.mark.parametrize("name", ENGINES)
CALLS = {
    "NPV": lambda option, book: option.NPV(),
    "delta": lambda option, book: option.delta(),
    "values": lambda option, book: book.values(),
    "risk": lambda option, book: book.risk()["vega"],
    "scenarios": lambda option, book: book.scenario_values(spot=[-0.01, 0.01]),
}


@contextlib.contextmanager
def heard():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", SmileWarning)
        yield caught


def skew(name=""):
    scale = 100.0 if name == "BachelierBasketEngine" else 1.0
    return grid_surface([50.0, 100.0, 200.0], [0.3 * scale, 0.2 * scale, 0.18 * scale])


def engine_on(name, stock):
    return ENGINES[name][0](Stock().process, stock.process)


@every_engine
@pytest.mark.parametrize("call", CALLS)
def test_it_warns_once_at_the_callers_line(name, call):
    stock = Stock(96.0, surface=skew(name))
    engine = engine_on(name, stock)
    options = [spread(engine, strike=strike) for strike in (4.0, 6.0)]
    book = qlext.Book(options)
    with heard() as caught:
        CALLS[call](options[0], book)
    (warning,) = caught
    assert warning.category is SmileWarning and warning.filename == __file__
    assert str(warning.message).startswith(name) and ENGINES[name][1] in str(warning.message)
    with heard() as caught:
        stock.spot.setValue(97.0)
        engine.correlation = 0.4
        for other in CALLS.values():
            other(options[1], book)
    assert caught == []


@every_engine
@pytest.mark.parametrize("call", CALLS)
def test_as_an_error_it_leaves_the_next_call_right(name, call):
    stock = Stock(96.0, surface=skew(name))
    option, twin = (spread(engine_on(name, stock)) for _ in "12")
    book, expected = qlext.Book([option]), CALLS[call](twin, qlext.Book([twin]))
    with warnings.catch_warnings():
        warnings.simplefilter("error", SmileWarning)
        with pytest.raises((SmileWarning, qlext.PricingError), match="ignores the smile"):
            CALLS[call](option, book)
        assert np.array_equal(CALLS[call](option, book), expected)


def test_each_engine_in_a_stack_warns_for_itself():
    flat, skewed = Stock(96.0), Stock(96.0, surface=skew())
    options = [spread(engine_on("QuadratureSpreadEngine", stock)) for stock in (flat, skewed, flat, skewed)]
    book = qlext.Book(options)
    with heard() as caught:
        values = book.values()
        assert len(caught) == 2
        assert values == pytest.approx([option.NPV() for option in options], rel=1e-12)
    assert len(caught) == 2


@every_engine
def test_it_is_silent_without_a_smile(name):
    by_date = ql.BlackVarianceCurve(TODAY, [TODAY + 100, TODAY + 800], [0.3, 0.25], DAYS)
    rounded = grid_surface([50.0, 99.0, 200.0], [0.2, 0.2 + 1e-9, 0.2])
    narrow = grid_surface([100.9, 101.0], [0.2, 0.2])  # around the forward, and no further
    with heard() as caught:
        for surface in (None, by_date, rounded, narrow):
            option = spread(engine_on(name, Stock(96.0, surface=surface)))
            for call in CALLS.values() if surface is not narrow else [CALLS["NPV"]]:
                call(option, qlext.Book([option]))
    assert caught == []


def test_a_smile_on_a_few_strikes_is_found_without_leaving_them():
    stock = Stock(100.0, rate=0.0, surface=grid_surface([98.0, 102.0], [0.21, 0.19]))
    with pytest.warns(SmileWarning, match=r"process2: on 2027-06-15 its vol is 0\.2\d* at the forward and 0\.21 below"):
        spread(engine_on("QuadratureSpreadEngine", stock)).NPV()
    assert not stock.surface.allowsExtrapolation()


@every_engine
def test_a_smile_that_comes_later_is_found(name):
    relinked, assigned = Stock(96.0), Stock(96.0, surface=skew(name))
    first, engine = spread(engine_on(name, relinked)), engine_on(name, Stock(96.0))
    second = spread(engine)
    first.delta(), second.NPV()
    relinked.surface.linkTo(skew(name))
    with pytest.warns(SmileWarning):
        first.delta()
    if "Basket" in name:
        engine.processes[1] = assigned.process
    else:
        engine.process2 = assigned.process
    with pytest.warns(SmileWarning):
        second.NPV()


def test_three_legs_on_one_date_warn():
    processes = [Stock().process, Stock().process, Stock(surface=skew()).process]
    option = spread(qlext.QuadratureBasketEngine(processes, (np.eye(3) + 1.0) / 2.0), weights=(0.6, 0.4, -1.0))
    with pytest.warns(SmileWarning, match=r"processes\[2\]"):
        option.NPV()


def test_only_contracts_that_are_observed_count():
    engine = qlext.QuadratureBasketEngine({TODAY + 100: Stock().process, TODAY + 200: Stock(surface=skew()).process})
    near, far = (CashSettledOption(payoff("plain", CALL, 100.0), [PriceLeg([TODAY + day])]) for day in (90, 190))
    with heard() as caught:
        qlext.attach(near, engine).delta()
    assert caught == []
    with pytest.warns(SmileWarning, match=rf"processes\[{(TODAY + 200).ISO()}\]"):
        qlext.attach(far, engine).NPV()


@pytest.mark.parametrize("name", ["QuadratureSpreadEngine", "QuadratureBasketEngine"])
def test_an_option_that_has_fixed_is_silent(name):
    day = TODAY + 10
    legs = [PriceLeg([day], weight=weight, fixings={day: price}) for weight, price in ((1.0, 105.0), (-1.0, 95.0))]
    option = CashSettledOption(payoff("plain", CALL, 4.0), legs, payment_date=day + 30)
    qlext.attach(option, engine_on(name, Stock(96.0, surface=skew())))
    move_to(day + 1)
    with heard() as caught:
        for call in CALLS.values():
            call(option, qlext.Book([option]))
    assert caught == []


def test_engines_that_read_the_smile_or_no_vol_are_silent():
    first, second = (Stock(spot, surface=smooth_surface()).process for spot in (100.0, 96.0))
    model = qlext.models.Lognormal(vol1=0.2, vol2=0.1, correlation=0.5)
    with heard() as caught:
        spread(qlext.CaldanaFusaiSpreadEngine(first, second, model=model)).delta()
        spread(qlext.SmileSpreadEngine(first, second, 0.5, on_arbitrage="clip")).NPV()
        vanilla(qlext.SkewDigitalEngine(first), "cash").delta()
    assert caught == []
