"""One contract for every exported engine. They are found by discovery, and built from their own signatures."""

import dataclasses
import inspect
import pickle
import types
from concurrent.futures import Executor

import numpy as np
import pytest
import QuantLib as ql
from support import CALL, DAYS, PUT, TODAY, Stock, derivative, flat_curve, move_to, mover, payoff, spread, vanilla

import qlext
from qlext._bridge.greek_table import ARRAYS, BOOK_COLUMNS, GREEKS
from qlext._engines.built_in import BuiltInEngine
from qlext._engines.pricer import Pricer
from qlext._engines.spread import lognormal
from qlext._engines.spread.legs import SpreadEngine
from qlext._market import columns
from qlext.formulas._kernels import entries

EXPORTED = [getattr(qlext, name) for name in qlext.__all__]
ENGINES = [kind for kind in EXPORTED if isinstance(kind, type) and issubclass(kind, BuiltInEngine)]
EXPIRY = TODAY + 270


def priced(engine):
    return [kind for kind in ("plain", "cash") if kind in engine.payoffs or on_rates(engine)]


def on_rates(engine):
    return engine.instrument_type is qlext.DigitalCapFloor


class World:
    """A market with a quote behind every input. Another ``variant`` has other numbers throughout."""

    def __init__(self, engine, variant=0):
        self.engine, self.variant = engine, variant
        self.rate, self.forward_rate = ql.SimpleQuote(0.06 + 0.01 * variant), ql.SimpleQuote(0.03)
        self.correlation = ql.SimpleQuote(0.5 - 0.2 * variant)
        self.vol_unit = 100.0 if "Bachelier" in engine.__name__ else 0.03 if on_rates(engine) else 1.0
        spots_and_vols = [(100.0 + variant, 0.25), (96.0, 0.2 + 0.03 * variant)]
        self.stocks = [Stock(spot, vol * self.vol_unit, self.rate, 0.02) for spot, vol in spots_and_vols]
        if engine.instrument_type is not ql.BasketOption:
            del self.stocks[1]
        self.spots = [self.forward_rate] if on_rates(engine) else [stock.spot for stock in self.stocks]
        self.vols = [stock.vol for stock in self.stocks]

    def argument(self, name):
        processes = [stock.process for stock in self.stocks]
        if name == "volatility":
            is_swaption = "Swaption" in str(inspect.signature(self.engine).parameters[name].annotation)
            kind = ql.ConstantSwaptionVolatility if is_swaption else ql.ConstantOptionletVolatility
            return kind(0, ql.NullCalendar(), ql.Following, ql.QuoteHandle(self.vols[0]), DAYS, ql.Normal)
        return {
            "process": processes[0],
            "process1": processes[0],
            "process2": processes[-1],
            "processes": processes,
            "correlation": self.correlation,
            "model": qlext.models.Lognormal(vol1=0.3, vol2=0.2 + 0.1 * self.variant, correlation=0.4),
            "discount_curve": flat_curve(self.rate),
            "mean_reversion": 0.01 + 0.02 * self.variant,
        }[name]

    def build_engine(self):
        parameters = inspect.signature(self.engine).parameters
        needed = [name for name, found in parameters.items() if found.default is found.empty or name == "correlation"]
        return self.engine(**{name: self.argument(name) for name in needed})

    def leg(self, delay):
        curve, start, end = flat_curve(self.forward_rate), EXPIRY, EXPIRY + 182
        if isinstance(self.build_engine(), qlext.LinearTsrEngine):
            return [ql.CmsCoupon(end + delay, 1e4, start, end, 2, ql.EuriborSwapIsdaFixA(ql.Period("5Y"), curve))]
        coupon = ql.IborCoupon(end + delay, 1e4, start, end, 2, ql.Euribor6M(curve))
        coupon.setPricer(ql.BlackIborCouponPricer())
        return [coupon]

    def trade(self, kind, delay, move_strike=0.0):
        side, engine = (CALL, PUT)[self.variant], self.build_engine()
        if on_rates(self.engine):
            return qlext.attach(qlext.DigitalCapFloor(self.leg(delay), payoff(kind, side, 0.033, 0.01)), engine)
        is_spread = len(self.stocks) == 2
        strike = (7.0 if is_spread else 108.0) + move_strike
        if not delay:
            return (spread if is_spread else vanilla)(engine, kind, side, strike, expiry=EXPIRY)
        legs = [qlext.PriceLeg([EXPIRY], weight=weight) for weight in (1.0, -1.0)[: len(self.stocks)]]
        option = qlext.CashSettledOption(payoff(kind, side, strike), legs, payment_date=EXPIRY + delay)
        return qlext.attach(option, engine)


def provided(trade):
    found = {}
    for name in GREEKS:
        try:
            found[name] = getattr(trade, name)()
        except (qlext.NotProvidedError, AttributeError):
            continue
    return found


def by_real_moves(world, kind, delay):
    """For each Greek, how to find it from prices alone."""
    trade = world.trade(kind, delay)
    spots, vols, spot_step = world.spots, world.vols, 2e-3 * world.spots[0].value()

    def slope(quotes, step, value=trade.NPV):
        return derivative(value, mover(*quotes), step)

    def second(first, other):
        return slope(first, spot_step, lambda: slope(other, spot_step))

    def theta():
        return 365.0 * derivative(trade.NPV, lambda days: move_to(TODAY + days), 1)

    def by_strike():
        below, above = (world.trade(kind, delay, move).NPV() for move in (-0.02, 0.02))
        return (above - below) / 0.04

    def by_correlation():
        return slope([world.correlation], 0.01)

    def chance():
        return world.trade("cash", delay).NPV() / (3.0 * world.stocks[0].rates.discount(EXPIRY + delay))

    vol_step, growth = 2e-3 * world.vol_unit, world.stocks[0].forward(EXPIRY) / world.stocks[0].spot.value()
    return {
        "delta": lambda: slope(spots, spot_step),
        "delta1": lambda: slope(spots[:1], spot_step),
        "delta2": lambda: slope(spots[1:], spot_step),
        "deltas": lambda: [slope([spot], spot_step) for spot in spots],
        "deltaForward": lambda: slope(spots, spot_step) / growth,
        "elasticity": lambda: slope(spots, spot_step) * spots[0].value() / trade.NPV(),
        "gamma": lambda: second(spots, spots),
        "gamma1": lambda: second(spots[:1], spots[:1]),
        "gamma2": lambda: second(spots[1:], spots[1:]),
        "crossGamma": lambda: second(spots[:1], spots[1:]),
        "gammas": lambda: [[second([one], [other]) for other in spots] for one in spots],
        "vega": lambda: slope(vols, vol_step),
        "vega1": lambda: slope(vols[:1], vol_step),
        "vega2": lambda: slope(vols[1:], vol_step),
        "vegas": lambda: [slope([vol], vol_step) for vol in vols],
        "theta": theta,
        "thetaPerDay": lambda: theta() / 365.0,
        "rho": lambda: slope([world.rate], 1e-3),
        "dividendRho": lambda: slope([stock.dividend for stock in world.stocks], 1e-3),
        "strikeSensitivity": by_strike,
        "correlationSensitivity": by_correlation,
        "correlationSensitivities": lambda: by_correlation() * (1.0 - np.eye(2)),
        "itmCashProbability": chance,
    }


CASES = pytest.mark.parametrize(
    ("engine", "kind", "delay"),
    [(engine, kind, delay) for engine in ENGINES for kind in priced(engine) for delay in (0, 120)],
    ids=lambda value: getattr(value, "__name__", None),
)


def test_discovery_finds_every_engine():
    names = {name for name in qlext.__all__ if name.endswith("Engine")}
    assert {engine.__name__ for engine in ENGINES} == names - {"PricingEngine"}


@CASES
def test_greeks_are_what_real_moves_give(engine, kind, delay):
    world = World(engine)
    found, moves = provided(world.trade(kind, delay)), by_real_moves(world, kind, delay)
    found.pop("skewSensitivity", None)  # no quote turns a smile about one strike; its engines' own tests do that
    assert "delta" in found
    for name, greek in found.items():
        if on_rates(engine) and name in ("delta", "gamma"):  # the quote is a zero rate, and not the index's
            expected = in_the_index_forward(world, world.trade(kind, delay), name)
        else:
            expected = np.array(moves[name]())
        assert greek == pytest.approx(expected, rel=2e-3, abs=2e-6), name


def in_the_index_forward(world, trade, name):
    """The first or second derivative of the price in the coupon's own forward, as its curve really moves."""
    move, forwards, values = mover(world.forward_rate), [], []
    for shift in (-2e-5, 0.0, 2e-5):
        move(shift)
        forwards.append(trade.additionalResults()["coupons"][0]["forward"])
        values.append(trade.NPV())
    move(0.0)
    curvature, slope, _ = np.polyfit(np.array(forwards) - forwards[1], values, 2)
    return slope if name == "delta" else 2.0 * curvature


def pairs(engine, kind, delay):
    """Two trades that differ in every input, so that a book which mixed them up would show it."""
    worlds = [World(engine, variant) for variant in (0, 1)]
    return worlds, [world.trade(kind, delay) for world in worlds]


@CASES
def test_a_book_agrees_with_its_trades(engine, kind, delay):
    _, trades = pairs(engine, kind, delay)
    book = qlext.Book(trades)
    assert book.values() == pytest.approx([trade.NPV() for trade in trades], rel=1e-10)
    risk = book.risk()
    for place, trade in enumerate(trades):
        greeks = provided(trade)
        for name in (*BOOK_COLUMNS, *(name for name in ARRAYS if name in greeks)):
            assert risk[name][place] == pytest.approx(greeks.get(name, np.nan), rel=1e-9, abs=1e-12, nan_ok=True), name


class Pickling(Executor):
    """As a pool of processes does, without the wait for one."""

    def submit(self, function, *arguments):
        function, arguments = pickle.loads(pickle.dumps((function, arguments)))
        outcome = pickle.loads(pickle.dumps(function(*arguments)))
        return types.SimpleNamespace(done=lambda: True, result=lambda: outcome, cancel=lambda: None)


@CASES
def test_scenarios_are_what_real_moves_give_here_and_on_an_executor(engine, kind, delay):
    worlds, trades = pairs(engine, kind, delay)
    book, sizes = qlext.Book(trades), np.array([-1.0, 2.0])
    shocks = {"vol": 0.01 * worlds[0].vol_unit * sizes} if "vega" in provided(trades[0]) else {}
    if not on_rates(engine):
        shocks |= {"spot": 0.03 * sizes, "rate": 0.005 * sizes}
    if "correlationSensitivity" in provided(trades[0]):
        shocks["correlation"] = 0.05 * sizes
    quotes = {}
    for world in worlds:
        for name, moved in (("vol", world.vols), ("rate", [world.rate]), ("correlation", [world.correlation])):
            quotes |= dict.fromkeys(moved, shocks[name]) if name in shocks else {}
        quotes |= {spot: spot.value() * shocks["spot"] for spot in world.spots} if "spot" in shocks else {}
    expected, levels = [], {quote: quote.value() for quote in quotes}
    for scenario in range(len(sizes)):
        for quote, shifts in quotes.items():
            quote.setValue(levels[quote] + shifts[scenario])
        expected.append([trade.NPV() for trade in trades])
    for quote, level in levels.items():
        quote.setValue(level)
    for executor in (None, Pickling()):
        assert book.scenario_values(**shocks, executor=executor) == pytest.approx(np.array(expected), rel=1e-6)
        assert book.scenario_values(quotes=quotes, executor=executor) == pytest.approx(np.array(expected), rel=1e-9)


def trial_engine(build):
    class Trial(SpreadEngine):
        def __init__(self, process1, process2, scale):
            super().__init__(build, process1=process1, process2=process2, scale=scale)

    legs = Stock().process, Stock(96.0).process
    return [spread(Trial(*legs, scale)) for scale in (2.0, 3.0)], spread(qlext.QuadratureSpreadEngine(*legs, 0.5))


def test_a_new_method_gets_the_greeks_of_its_own_price():
    class Scaled(lognormal.KernelMethod):
        def one_value(self, *inputs):
            return self.scale * super().one_value(*inputs)

    def build(process1, process2, scale):
        method = Scaled(entries.EXACT)
        method.scale = scale
        return lognormal.LognormalPricer(method, process1, process2, 0.5, None)

    trials, plain = trial_engine(build)
    assert qlext.Book(trials).values() == pytest.approx([2.0 * plain.NPV(), 3.0 * plain.NPV()])
    assert [trials[0].delta1(), trials[0].vega2()] == pytest.approx(
        [2.0 * plain.delta1(), 2.0 * plain.vega2()], rel=1e-5
    )


def test_a_new_pricer_inherits_no_stacking_no_shortcut_and_no_greeks():
    @dataclasses.dataclass(slots=True)
    class Marked(lognormal.LognormalSpread):
        markup: float

        def value(self):
            return lognormal.LognormalSpread.value(self) + self.markup

    class MarkedPricer(lognormal.LognormalPricer):
        def __init__(self, process1, process2, scale):
            super().__init__(lognormal.KernelMethod(entries.EXACT), process1, process2, 0.5, None)
            self.markup = scale

        def read(self, trades, market, risk=False):
            record = super().read(trades, market, risk)
            return Marked(*(getattr(record, field.name) for field in dataclasses.fields(record)), self.markup)

    trials, plain = trial_engine(MarkedPricer)
    expected = [plain.NPV() + 2.0, plain.NPV() + 3.0]
    assert list(qlext.Book(trials).values()) == [trial.NPV() for trial in trials] == pytest.approx(expected)
    with pytest.raises(qlext.NotProvidedError):
        trials[0].delta1()


def test_a_pricer_that_lacks_a_method_cannot_be_built():
    with pytest.raises(TypeError, match="abstract"):
        type("Unfinished", (Pricer,), {"read": lambda *_: None})()


def test_a_fault_in_a_stack_is_not_hidden_by_pricing_its_trades_alone(monkeypatch):
    book = qlext.Book(pairs(qlext.QuadratureSpreadEngine, "plain", 0)[1][:1] * 2)
    monkeypatch.setattr(lognormal, "fill", lambda *_: np.ones(2) + np.ones(3))
    monkeypatch.setattr(lognormal.KernelMethod, "one_value", lognormal.fill)
    for call in (book.values, book.risk, lambda **options: book.scenario_totals(spot=0.1, **options)):
        with pytest.raises(ValueError, match="broadcast"):
            call(on_error="collect")
    with pytest.raises(AssertionError, match="differ"):
        columns.stack(["clip", "raise"])
