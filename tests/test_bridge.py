import gc
import math
import subprocess
import sys
import weakref

import pytest
import QuantLib as ql
from hypothesis import given
from hypothesis import strategies as st
from support import CALL, PUT, TODAY, Stock, flat_curve, move_to, pair, payoff, spread, vanilla

import qlext
from qlext._bridge import relay
from qlext._bridge.engine import delegate_of
from qlext._bridge.observe import ProcessParts


class Recorder(qlext.PricingEngine):
    payoffs = ("plain", "cash", "asset", "gap")

    def __init__(self, quote=None):
        self.quote = quote or ql.SimpleQuote(1.0)
        self.calls = 0

    def calculate(self, terms):
        self.terms = terms
        self.calls += 1
        return self.quote.value()


class SpreadRecorder(Recorder):
    instrument_type = ql.BasketOption
    weighted = True


def engine_and_legs(correlation=0.5):
    one, two = pair()
    return qlext.QuadratureSpreadEngine(one.process, two.process, correlation), one, two


amounts = st.builds(lambda sign, x: sign * 10.0**x, st.sampled_from([-1.0, 1.0]), st.floats(-4.0, 11.0))
kinds, sides = st.sampled_from(["plain", "cash", "asset", "gap"]), st.sampled_from([CALL, PUT])


@given(kinds, sides, amounts, amounts, st.floats(0.5, 1.9))
def test_terms_are_recovered_exactly(kind, side, strike, cash, ratio):
    second = float(f"{strike * ratio + abs(strike) * 0.01:.9g}")
    engine = Recorder()
    vanilla(engine, kind, side, strike, cash if kind == "cash" else second).NPV()
    terms = engine.terms
    assert (terms.payoff, terms.option_type, terms.strike, terms.expiry) == (kind, side, strike, TODAY + 365)
    assert (terms.cash, terms.second_strike) == (cash if kind == "cash" else None, second if kind == "gap" else None)


@pytest.mark.parametrize("side", [CALL, PUT])
@pytest.mark.parametrize("strike", [0.0, 2.0, -2.0, 1.0, 2.0**45])
@pytest.mark.parametrize(
    ("kind", "extra"), [("plain", 0), ("cash", 2.0), ("asset", 0), ("gap", 0.0), ("gap", 4.0), ("gap", -4.0)]
)
def test_zeros_in_the_money_do_not_mislead(kind, side, strike, extra):
    engine = Recorder()
    vanilla(engine, kind, side, strike, extra).NPV()
    terms, original = engine.terms, payoff(kind, side, strike, extra)
    copy = payoff(terms.payoff, terms.option_type, terms.strike, terms.cash or terms.second_strike)
    assert terms.payoff == kind or (kind, extra, side) == ("gap", 0.0, CALL)  # that gap pays the asset
    for x in (strike, strike - 0.5, strike + 0.5, -9.0, 0.0, 4.0, 9.0, 1e15):
        assert copy(x) == original(x)


@given(kinds, sides, amounts, st.floats(0.01, 100.0), st.floats(0.01, 100.0), st.sampled_from([1.0, -1.0]))
def test_weights_are_recovered_exactly(kind, side, strike, first, second, sign):
    weights = sign * round(first, 6), -sign * round(second, 6)
    engine = SpreadRecorder()
    spread(engine, kind, side, strike, weights=weights).NPV()
    assert engine.terms.weights == weights


@pytest.mark.parametrize("weights", [(1.0, -0.9), (-2.0, 2.3), (0.5, -0.5)])
@pytest.mark.parametrize("kind", ["plain", "cash", "asset", "gap"])
@pytest.mark.parametrize("strike", [0.0, 7.0, -7.0])
def test_weighted_spreads_are_spreads_on_scaled_legs(weights, kind, strike):
    engine, _, _ = engine_and_legs()
    legs = [
        Stock(abs(w) * spot, vol, 0.1, 0.05).process
        for w, spot, vol in zip(weights, (100, 96), (0.2, 0.1), strict=True)
    ]
    scaled = qlext.QuadratureSpreadEngine(*legs[:: 1 if weights[0] > 0 else -1], 0.5)
    for side in (CALL, PUT):
        expected = spread(scaled, kind, side, strike).NPV()
        assert spread(engine, kind, side, strike, weights=weights).NPV() == pytest.approx(expected, abs=1e-11)


PLAIN, EUROPEAN = payoff("plain", CALL, 4.0), ql.EuropeanExercise(TODAY + 365)


@pytest.mark.parametrize("inner", [PLAIN, payoff("cash", PUT, -3.0), payoff("asset", PUT, 0.0)])
@pytest.mark.parametrize(
    ("basket", "words"),
    [
        (ql.MinBasketPayoff, "minimum"),
        (ql.MaxBasketPayoff, "maximum"),
        (lambda p: ql.AverageBasketPayoff(p, ql.Array([1.0, -1.0, 1e-6])), "three"),
        (lambda p: ql.AverageBasketPayoff(p, ql.Array([1.0, -1.0, 0.0, -2.0])), "three"),
        (lambda p: ql.AverageBasketPayoff(p, 3), "three"),
        (lambda p: ql.AverageBasketPayoff(p, 2), "weights"),
        (lambda p: ql.AverageBasketPayoff(p, ql.Array([1.0, 0.0])), "weights"),
    ],
)
def test_other_baskets_are_refused_by_name(inner, basket, words):
    with pytest.raises(ValueError, match=words):
        qlext.attach(ql.BasketOption(basket(inner), EUROPEAN), engine_and_legs()[0])


@pytest.mark.parametrize(
    ("option", "words"),
    [
        (ql.VanillaOption(PLAIN, ql.AmericanExercise(TODAY, TODAY + 365)), "American"),
        (ql.VanillaOption(PLAIN, ql.BermudanExercise([TODAY + 9, TODAY + 365])), "Bermudan"),
        (ql.VanillaOption(ql.SuperSharePayoff(CALL, 4.0, 5.0), EUROPEAN), "not recognised"),
        (ql.VanillaOption(ql.PercentageStrikePayoff(CALL, 0.9), EUROPEAN), "not recognised"),
        (ql.VanillaOption(ql.VanillaForwardPayoff(CALL, 4.0), EUROPEAN), "not recognised"),
        (ql.BarrierOption(ql.Barrier.UpOut, 9.0, 0.0, PLAIN, EUROPEAN), "BarrierOption"),
        (spread(), "BasketOption"),
    ],
)
def test_other_trades_are_refused_by_name(option, words):
    with pytest.raises(TypeError, match=words):
        qlext.attach(option, Recorder())


def test_a_refusal_leaves_the_engine_in_place():
    engine, one, two = engine_and_legs()
    option = spread(engine, "cash")
    before = option.NPV()
    with pytest.raises(ValueError, match="cash-or-nothing"):
        option.setPricingEngine(qlext.BjerksundStenslandSpreadEngine(one.process, two.process, 0.5))
    assert option.NPV() == before


@pytest.mark.parametrize("frozen", [False, True])
def test_a_refused_basket_keeps_its_native_price(frozen):
    engine, one, two = engine_and_legs()
    option = ql.BasketOption(ql.MinBasketPayoff(PLAIN), EUROPEAN)
    option.setPricingEngine(ql.StulzEngine(one.process, two.process, 0.5))
    before = option.NPV()
    if frozen:
        option.freeze()
    with pytest.raises(ValueError, match="minimum"):
        qlext.attach(option, engine)
    assert option.NPV() == before
    one.spot.setValue(90.0)
    assert (option.NPV() == before) == frozen


def test_a_users_engine_gets_only_what_it_declares():
    class Plain(qlext.PricingEngine):
        instrument_type = ql.BasketOption

    with pytest.raises(ValueError, match="weights"):
        spread(Plain(), weights=(1.0, -2.0))
    with pytest.raises(ValueError, match="cash-or-nothing"):
        spread(Plain(), "cash")


def test_results_are_lazy_and_cached_and_one_engine_serves_many():
    engine = Recorder()
    first, second = vanilla(engine), vanilla(engine)
    assert engine.calls == 0
    assert [first.NPV(), first.NPV(), second.NPV(), engine.calls] == [1.0, 1.0, 1.0, 2]
    engine.quote.setValue(2.0)
    engine.quote.setValue(3.0)
    assert [engine.calls, first.NPV(), second.NPV(), engine.calls] == [2, 3.0, 3.0, 4]
    first.recalculate()
    assert engine.calls == 5
    move_to(TODAY + 1)
    assert [first.NPV(), engine.calls] == [3.0, 6]
    engine.update()
    assert [first.NPV(), engine.calls] == [3.0, 7]


def test_it_follows_every_input():
    correlation, discount = ql.SimpleQuote(0.5), ql.RelinkableYieldTermStructureHandle()
    one, two = pair()
    handle = ql.RelinkableQuoteHandle(correlation)
    option = spread(qlext.QuadratureSpreadEngine(one.process, two.process, handle, discount_curve=discount))
    expiry = TODAY + 365
    for move in (
        lambda: one.spot.setValue(101.0),
        lambda: two.spot.setValue(99.0),
        lambda: two.vol.setValue(0.3),
        lambda: one.rate.setValue(0.03),
        lambda: one.rate.setValue(0.04),
        lambda: two.dividends.linkTo(flat_curve(0.01).currentLink()),
        lambda: correlation.setValue(-0.2),
        lambda: handle.linkTo(ql.SimpleQuote(0.9)),
        lambda: discount.linkTo(flat_curve(0.2).currentLink()),
        lambda: move_to(TODAY + 100),
    ):
        before = option.NPV()
        move()
        deviations = [math.sqrt(leg.surface.blackVariance(expiry, 100.0)) for leg in (one, two)]
        market = (
            one.forward(expiry),
            two.forward(expiry),
            *deviations,
            handle.value(),
            (discount or one.rates).discount(expiry),
        )
        assert option.NPV() == pytest.approx(qlext.formulas.spread(1, 4.0, *market), abs=1e-12)
        assert option.NPV() != before


def test_an_observer_that_reprices_at_once_ends_on_the_right_price():
    engine, one, _ = engine_and_legs()
    option, seen = spread(engine), []
    observer = ql.Observer(lambda: seen.append(option.NPV()))
    observer.registerWith(option)
    option.NPV()
    for rate in (0.01, 0.02):
        one.rate.setValue(rate)
        legs = Stock(100.0, 0.2, rate, 0.05).process, Stock(96.0, 0.1, rate, 0.05).process
        assert seen[-1] == option.NPV() == spread(qlext.QuadratureSpreadEngine(*legs, 0.5)).NPV()
    observer.unregisterWith(option)


@pytest.mark.parametrize(
    ("kind", "strike", "paid"), [("plain", 1.0, 3.0), ("cash", 4.0, 0.0), ("cash", 3.0, 2.5), ("gap", 4.0, 1.5)]
)
def test_expiry(kind, strike, paid):
    option = spread(engine_and_legs()[0], kind, CALL, strike, 2.5)
    move_to(TODAY + 365)
    assert option.isExpired()
    assert (option.NPV(), option.delta1(), option.errorEstimate(), option.additionalResults()) == (0.0, 0.0, 0.0, {})
    ql.Settings.instance().includeReferenceDateEvents = True
    assert spread(engine_and_legs()[0], kind, CALL, strike, 2.5).NPV() == pytest.approx(paid, abs=1e-14)


def test_a_basket_attached_after_expiry_prices_when_the_date_goes_back():
    engine, _, _ = engine_and_legs()
    move_to(TODAY + 400)
    option = spread(engine, weights=(1.0, -0.9))
    assert option.NPV() == 0.0
    move_to(TODAY)
    assert option.NPV() == spread(engine, weights=(1.0, -0.9)).NPV() > 0.0


def test_freezing_holds_the_lazy_results_too():
    engine, one, _ = engine_and_legs()
    option, twin = spread(engine), spread(engine)
    before = twin.NPV(), twin.delta1()
    option.NPV()
    option.freeze()
    one.spot.setValue(110.0)
    assert (option.NPV(), option.delta1()) == before
    option.recalculate()
    recalculated = twin.NPV()
    one.spot.setValue(120.0)
    assert option.NPV() == recalculated
    option.unfreeze()
    assert option.NPV() == twin.NPV() > recalculated


@pytest.mark.skipif(
    "registerAsObserver" not in ql.QuoteHandle.__init__.__doc__, reason="this QuantLib's handles always notify"
)
def test_recalculate_sees_a_change_that_was_not_announced():
    quote = ql.SimpleQuote(0.5)
    option = spread(engine_and_legs(ql.QuoteHandle(quote, False))[0])
    before = option.NPV()
    quote.setValue(0.9)
    option.recalculate()
    assert option.NPV() < before


def test_a_failure_leaves_nothing_stale():
    correlation = ql.SimpleQuote(0.5)
    engine, _, two = engine_and_legs(correlation)
    option = spread(engine)
    before = option.NPV(), option.delta1()
    for quote, bad, words in (
        (correlation, 1.5, r"correlation is 1\.5"),
        (two.spot, -1.0, "process2: the spot is -1"),
        (two.vol, -0.1, "volatility"),
    ):
        good = quote.value()
        quote.setValue(bad)
        for ask in (option.NPV, option.NPV, option.delta1):
            with pytest.raises(ValueError, match=words):
                ask()
        quote.setValue(good)
        assert (option.NPV(), option.delta1()) == before
    with pytest.raises(ValueError, match="nan"):
        vanilla(Recorder(ql.SimpleQuote(math.nan))).NPV()


def test_it_goes_back_to_a_native_engine_and_forth():
    stock = Stock()
    option = ql.EuropeanOption(payoff("plain", CALL, 100.0), EUROPEAN)
    assert qlext.attach(option, Recorder()) is option
    assert isinstance(option, ql.EuropeanOption)
    assert option.NPV() == 1.0
    option.setPricingEngine(ql.AnalyticEuropeanEngine(stock.process))
    native = vanilla(ql.AnalyticEuropeanEngine(stock.process))
    assert (option.NPV(), option.delta()) == (native.NPV(), native.delta())
    option.setPricingEngine(Recorder())
    assert option.NPV() == 1.0
    for ask in (option.delta, option.errorEstimate):
        with pytest.raises(RuntimeError, match="not provided"):
            ask()
    with pytest.raises(RuntimeError, match="null pricing engine"):
        ql.Instrument.NPV(option)


def test_subclasses_keep_their_overrides_and_lose_their_parents_greeks():
    class Lot(ql.BasketOption):
        def NPV(self):
            return 10.0 * super().NPV()

    class Markup:
        def calculate(self, terms):
            return super().calculate(terms) + 1.0

    class Marked(Markup, qlext.QuadratureSpreadEngine):
        pass

    engine, one, two = engine_and_legs()
    lot = qlext.attach(Lot(ql.SpreadBasketPayoff(PLAIN), EUROPEAN), engine)
    marked = spread(Marked(one.process, two.process, 0.5))
    base = spread(engine).NPV()
    assert list(qlext.Book([lot, marked]).values()) == [lot.NPV(), marked.NPV()] == [10.0 * base, base + 1.0]
    with pytest.raises(RuntimeError, match="not provided"):
        marked.delta1()


def test_an_engine_that_wraps_another_follows_its_market():
    class Doubled(qlext.PricingEngine):
        def __init__(self, inner):
            self.inner = inner

        def calculate(self, terms):
            return 2.0 * self.inner.calculate(terms)

    inner = Recorder()
    option = vanilla(Doubled(inner))
    assert option.NPV() == 2.0
    inner.quote.setValue(4.0)
    assert option.NPV() == 8.0


def test_inputs_are_kept_alive_and_nothing_leaks():
    option = spread(engine_and_legs()[0])
    gc.collect()
    assert option.NPV() == pytest.approx(6.6530651075, abs=1e-10)

    stock, quote = Stock(), ql.SimpleQuote(0.5)
    gc.disable()
    try:
        engine = qlext.QuadratureSpreadEngine(stock.process, Stock().process, quote)
        option = spread(engine)
        view = qlext.as_native(option)
        view.NPV(), option.delta1()
        references = [weakref.ref(x) for x in (option, engine, delegate_of(engine), ProcessParts.of(engine.process2))]
        del option, engine, view
        assert [reference() for reference in references] == [None] * 4
    finally:
        gc.enable()
    stock.spot.setValue(101.0)


def test_short_lived_options_leave_no_observer_behind():
    engine = Recorder()
    vanilla(engine).NPV()
    gc.collect()
    before = len(relay._held)
    for _ in range(50):
        vanilla(engine).NPV()
    assert len(relay._held) <= before


def test_as_native_is_live_inside_a_composite():
    engine, one, two = engine_and_legs()
    option, composite = spread(engine), ql.CompositeInstrument()
    composite.add(qlext.as_native(option), 2.0)
    for move in (
        lambda: None,
        lambda: one.spot.setValue(105.0),
        lambda: (one.spot.setValue(106.0), option.NPV(), one.spot.setValue(107.0)),
        lambda: option.setPricingEngine(ql.Fd2dBlackScholesVanillaEngine(one.process, two.process, 0.5, 9, 9, 3)),
        lambda: two.spot.setValue(90.0) and option.recalculate(),
        lambda: option.setPricingEngine(engine),
        lambda: move_to(TODAY + 400),
        lambda: move_to(TODAY),
    ):
        move()
        assert composite.NPV() == 2.0 * option.NPV()
    one.spot.setValue(-1.0)
    with pytest.raises(ValueError, match="spot"):
        qlext.as_native(option).NPV()
    with pytest.warns(UserWarning, match="spot"), pytest.raises(RuntimeError):
        composite.NPV()
    one.spot.setValue(100.0)
    assert composite.NPV() == 2.0 * option.NPV()


def test_install_lets_existing_code_run_and_uninstall_undoes_it():
    originals = ql.Instrument.setPricingEngine, ql.CompositeInstrument.add, ql.CompositeInstrument.subtract
    engine, one, _ = engine_and_legs()
    qlext.install()
    qlext.install()
    long, short, composite = spread(), spread(strike=9.0), ql.CompositeInstrument()
    composite.add(long, 3.0)
    long.setPricingEngine(engine)
    short.setPricingEngine(engine)
    composite.subtract(short)
    for spot in (100.0, 103.0):
        one.spot.setValue(spot)
        assert composite.NPV() == pytest.approx(3.0 * long.NPV() - short.NPV())
    qlext.uninstall()
    assert originals == (ql.Instrument.setPricingEngine, ql.CompositeInstrument.add, ql.CompositeInstrument.subtract)
    with pytest.raises(TypeError):
        spread().setPricingEngine(engine)


def test_importing_patches_nothing_and_loads_no_numba():
    code = (
        "import sys, QuantLib as ql; before = dict(vars(ql.Instrument)); import qlext;"
        "assert dict(vars(ql.Instrument)) == before and 'numba' not in sys.modules"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.parametrize(
    ("make", "error", "words"),
    [
        (lambda p: qlext.QuadratureSpreadEngine(p, 3.0, 0.5), TypeError, r"process2 is 3\.0"),
        (lambda p: qlext.QuadratureSpreadEngine(p, p, 1.2), ValueError, r"correlation is 1\.2"),
        (lambda p: qlext.QuadratureSpreadEngine(p, p, math.nan), ValueError, "correlation is nan"),
        (lambda p: qlext.QuadratureSpreadEngine(p, p, "0.5"), TypeError, "correlation"),
        (lambda p: qlext.QuadratureSpreadEngine(p, p, 0.5, rule=16), TypeError, "rule is 16"),
        (lambda p: qlext.QuadratureSpreadEngine(p, p, 0.5, discount_curve=0.05), TypeError, "discount_curve"),
        (lambda p: qlext.CaldanaFusaiSpreadEngine(p, p), ValueError, "neither"),
        (lambda p: qlext.CaldanaFusaiSpreadEngine(p, p, 0.5, damping=0.0), ValueError, "damping"),
        (lambda p: qlext.FourierSpreadEngine(p, p, model="heston"), TypeError, "characteristic_function"),
        (lambda p: qlext.SkewDigitalEngine(p, slope="left"), ValueError, "slope is 'left'"),
        (lambda p: qlext.SkewDigitalEngine(p, step=-1.0), ValueError, "step is -1"),
        (lambda p: qlext.GaussLegendre(0, 4.0), ValueError, "points is 0"),
        (lambda p: qlext.Midpoint(1.0, 0.0, 3), ValueError, "step is 0"),
        (lambda p: qlext.attach(vanilla(), ql.AnalyticEuropeanEngine(p)), TypeError, "engine"),
    ],
)
def test_bad_arguments_are_named(make, error, words):
    with pytest.raises(error, match=words):
        make(Stock().process)
