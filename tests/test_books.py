import concurrent.futures
import itertools
import multiprocessing

import numpy as np
import pytest
import QuantLib as ql
from support import CALL, DAYS, PUT, TODAY, Stock, flat_curve, move_to, pair, payoff, smooth_surface, spread, vanilla

import qlext
from qlext._books import scenarios
from qlext._market import asset

MODEL = qlext.models.Lognormal(vol1=0.2, vol2=0.1, correlation=0.5)
SHOCKS = {
    "spot": np.array([0.0, 0.04, -0.3]),
    "vol": np.array([0.0, -0.02, 0.05]),
    "rate": np.array([0.0, 0.01, -0.02]),
    "correlation": np.array([0.0, 0.5, -0.4]),
}


def surface(shift):
    """Skewed, and parallel in ``shift`` at the trades' expiries: pillars in time, and dense in strike."""
    return smooth_surface(shift, days=(120, 365, 600, 800), points=1500)


class World:
    def __init__(self):
        (self.one, self.two), self.correlation = pair(sloped=True), ql.SimpleQuote(0.5)
        self.one.surface.linkTo(surface(0.0))
        self.future, self.cap_vol = ql.SimpleQuote(97.0), ql.SimpleQuote(0.3)
        self.legs = legs = self.one.process, self.two.process, self.correlation
        future = ql.BlackProcess(ql.QuoteHandle(self.future), self.two.rates, self.two.surface)
        exact, smile = qlext.QuadratureSpreadEngine(*legs), qlext.SmileSpreadEngine(*legs)
        self.trades = [
            *(
                spread(exact, kind, side, 5.0 * side, expiry=TODAY + days, weights=weights)
                for kind, side, days, weights in itertools.product(
                    ("plain", "cash", "asset", "gap"), (CALL, PUT), (-5, 120, 365), (None, (-1.1, 1.2))
                )
            ),
            spread(qlext.QuadratureSpreadEngine(legs[0], future, self.correlation, discount_curve=self.two.rates)),
            spread(qlext.QuadratureSpreadEngine(*legs, rule=qlext.GaussLegendre(8, 4))),
            spread(qlext.BjerksundStenslandSpreadEngine(*legs), side=PUT),
            spread(qlext.CaldanaFusaiSpreadEngine(*legs)),
            spread(smile, "cash"),
            spread(smile, weights=(-1.0, 1.1)),
            *(vanilla(qlext.SkewDigitalEngine(legs[0]), kind, PUT) for kind in ("cash", "asset")),
            *(
                vanilla(qlext.QuadratureEuropeanEngine(legs[0], rule=rule), "gap")
                for rule in (None, qlext.Midpoint(100, 9, 9))
            ),
        ]

    def cap(self):
        curve = flat_curve(0.03)
        leg = ql.IborLeg(
            [1.0], ql.MakeSchedule(TODAY + 200, TODAY + 930, ql.Period("6M"), calendar=ql.TARGET()), ql.Euribor6M(curve)
        )
        vols = ql.ConstantOptionletVolatility(0, ql.TARGET(), ql.Following, ql.QuoteHandle(self.cap_vol), DAYS)
        return qlext.attach(
            qlext.DigitalCapFloor(leg, payoff("asset", CALL, 0.03)), qlext.DigitalCapFloorEngine(curve, vols)
        )

    def repriced(self, trades, shocks):
        """The values after really moving the quotes."""
        quotes = self.one.spot, self.two.spot, self.future, self.one.rate, self.correlation, self.two.vol, self.cap_vol
        levels, rows = np.array([quote.value() for quote in quotes]), []
        for i in (2, 1, 0):  # the last is no shock, which puts everything back
            spot, vol, rate, correlation = (shocks.get(kind, np.zeros(3))[i] for kind in SHOCKS)
            for quote, level in zip(
                quotes, levels + np.array([*levels[:3] * spot, rate, correlation, vol, vol]), strict=True
            ):
                quote.setValue(level)
            self.one.surface.linkTo(surface(vol))
            rows.insert(0, [trade.NPV() for trade in trades])
        return np.array(rows)


def test_values_are_each_trades_own_and_follow_every_change():
    world = World()
    native = vanilla(ql.AnalyticEuropeanEngine(world.one.process))
    trades = [*world.trades, world.cap(), native, spread(qlext.FourierSpreadEngine(*world.legs[:2], model=MODEL))]
    book = qlext.Book(iter(trades))
    for move in (
        lambda: None,
        lambda: world.one.spot.setValue(103.0),
        lambda: world.correlation.setValue(0.9),
        lambda: world.two.rates.linkTo(flat_curve(0.01).currentLink()),
        lambda: trades[2].setPricingEngine(qlext.BjerksundStenslandSpreadEngine(*world.legs)),
        lambda: (trades[4].freeze(), world.two.spot.setValue(90.0)),
        lambda: trades[4].unfreeze(),
        lambda: qlext.attach(native, qlext.QuadratureEuropeanEngine(world.two.process)),
        lambda: move_to(TODAY + 150),
        lambda: move_to(TODAY),
    ):
        move()
        assert book.values() == pytest.approx([trade.NPV() for trade in trades], abs=1e-12)
    assert qlext.Book([]).values().shape == (0,)


def test_risk_is_each_trades_own():
    world = World()
    trades = [*world.trades, world.cap(), vanilla(ql.AnalyticEuropeanEngine(world.one.process))]
    risk = qlext.Book(trades).risk()
    for (name, column), (place, trade) in itertools.product(risk.items(), enumerate(trades)):
        try:
            expected = getattr(trade, name)()
        except (AttributeError, RuntimeError):
            expected = np.nan
        assert column[place] == pytest.approx(expected, rel=1e-8, abs=1e-11, nan_ok=True), (name, place)
    assert pytest.importorskip("pandas").DataFrame(risk).shape == (len(trades), len(risk))


def test_each_surface_is_read_once_per_expiry(monkeypatch):
    one, two = pair()
    trades = [
        spread(qlext.QuadratureSpreadEngine(one.process, two.process, i / 99), expiry=TODAY + 30 * (1 + i % 3))
        for i in range(60)
    ]
    book, reads, read = qlext.Book(trades), [], asset.surface_vol
    monkeypatch.setattr(asset, "surface_vol", lambda *arguments: reads.append(1) or read(*arguments))
    book.values()
    assert len(reads) == 6


@pytest.mark.parametrize("kinds", [*([kind] for kind in SHOCKS), list(SHOCKS)])
def test_scenarios_equal_moving_the_real_quotes(kinds):
    world, shocks = World(), {kind: SHOCKS[kind] for kind in kinds}
    trades = world.trades + ([] if "rate" in kinds else [world.cap()])
    if kinds in (["spot"], ["rate"]):
        trades += [
            spread(e(*world.legs[:2], model=MODEL)) for e in (qlext.FourierSpreadEngine, qlext.CaldanaFusaiSpreadEngine)
        ]
    book, notices = qlext.Book(trades), []
    observer = ql.Observer(lambda: notices.append(1))
    observer.registerWith(world.one.process), observer.registerWith(world.correlation)
    values = book.scenario_values(**shocks)
    assert not notices
    assert book.scenario_totals(**shocks) == pytest.approx(values.sum(axis=1), abs=1e-10)
    errors = abs(values - world.repriced(trades, shocks)).max(axis=0)
    on_smiles = np.array([isinstance(trade.pricingEngine(), qlext.SmileSpreadEngine) for trade in trades])
    assert errors[on_smiles].max() < 5e-6
    assert errors[~on_smiles].max() < 1e-8


def test_shocks_keyed_by_process_or_quote():
    world = World()
    book = qlext.Book(world.trades[:49])
    found = book.scenario_values(spot={world.two.process: [0.1], world.future: [-0.1]})
    world.two.spot.setValue(96.0 * 1.1), world.future.setValue(97.0 * 0.9)
    assert found[0] == pytest.approx(book.values(), abs=1e-11)
    for shocks, words in (
        ({"spot": {Stock().process: [0.1]}}, "not used"),
        ({"spot": [0.0, -1.0]}, r"spot\[1\] is -1"),
        ({"vol": [0.0, np.nan]}, r"vol\[1\] is nan"),
        ({"vol": [0.0], "rate": [0.0, 0.1]}, "lengths"),
        ({"vol": [0.0, -0.15]}, "trade .* scenario 1 the volatility"),
        ({"correlation": [0.6]}, r"scenario 0 the correlation is 1\.1"),
    ):
        with pytest.raises(ValueError, match=words):
            book.scenario_values(**shocks)


def test_a_bad_trade_is_named_or_listed():
    world = World()
    good = world.trades[2]
    beyond = spread(good.pricingEngine(), expiry=TODAY + 5000)
    book = qlext.Book([good, beyond, vanilla(), good])
    for method, options in ((book.values, {}), (book.risk, {}), (book.scenario_values, {"spot": [0.0]})):
        with pytest.raises(ValueError, match=r"trade [12] \((Basket|Vanilla)Option"):
            method(**options)
        found = method(on_error="collect", **options)
        found = np.ravel(found["NPV"] if isinstance(found, dict) else found)
        assert found == pytest.approx([good.NPV(), np.nan, np.nan, good.NPV()], nan_ok=True)
        assert [(failure.position, failure.instrument) for failure in book.failures[:1]] == [(1, beyond)]
        assert "2040" in book.failures[0].reason and len(book.failures) == 2
    assert book.scenario_totals(spot=[0.0], on_error="collect") == pytest.approx([2.0 * good.NPV()])


def test_what_cannot_be_shocked_says_so():
    world = World()
    model = spread(qlext.FourierSpreadEngine(*world.legs[:2], model=MODEL))
    for trade, shocks, words in (
        (vanilla(ql.AnalyticEuropeanEngine(world.one.process)), {"spot": [0.1]}, "native engine"),
        (model, {"vol": [0.1]}, "vol shock"),
        (model, {"correlation": [0.1]}, "correlation shock"),
        (world.cap(), {"rate": [0.01]}, "rate shock"),
    ):
        with pytest.raises(ValueError, match=words):
            qlext.Book([trade]).scenario_totals(**shocks)


@pytest.fixture
def small_jobs(monkeypatch):
    monkeypatch.setattr(scenarios, "_CELLS", {True: 6, False: 6})


def test_progress_and_interruption(small_jobs, capsys):
    book, seen = qlext.Book(World().trades[:48]), []
    book.scenario_totals(**SHOCKS, progress=True)
    assert capsys.readouterr().err.endswith("48 of 48 trades\n")

    def interrupt(done, total):
        seen.append(done)
        if len(seen) == 3:
            raise KeyboardInterrupt

    with concurrent.futures.ThreadPoolExecutor(1) as pool, pytest.raises(KeyboardInterrupt):
        book.scenario_totals(**SHOCKS, progress=interrupt, executor=pool, on_error="collect")
    assert len(seen) == 3 and seen[-1] < 48


def test_a_process_pool_gives_identical_results(small_jobs):
    world = World()
    book = qlext.Book(world.trades)
    heston = ql.HestonModel(
        ql.HestonProcess(
            world.one.rates, world.one.dividends, ql.QuoteHandle(world.one.spot), 0.04, 1.0, 0.05, 0.2, -0.5
        )
    )
    model = qlext.models.StochasticVolatility.from_heston(
        heston, scale2=0.5, correlation=0.2, variance_correlation2=0.1
    )
    modelled = qlext.Book([spread(qlext.CaldanaFusaiSpreadEngine(*world.legs[:2], model=model))])
    with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert np.array_equal(book.scenario_values(**SHOCKS, executor=pool), book.scenario_values(**SHOCKS))
        assert np.array_equal(modelled.scenario_values(spot=0.1, executor=pool), modelled.scenario_values(spot=0.1))


def test_a_job_that_an_executor_loses_is_sent_again_once():
    class Lossy(concurrent.futures.Executor):
        def __init__(self, losses):
            self.losses = losses

        def submit(self, job, *arguments):
            future, self.losses = concurrent.futures.Future(), self.losses - 1
            if self.losses >= 0:
                future.set_exception(OSError("the worker is gone"))
            else:
                future.set_result(job(*arguments))
            return future

    book = qlext.Book(World().trades)
    assert np.array_equal(book.scenario_totals(**SHOCKS, executor=Lossy(1)), book.scenario_totals(**SHOCKS))
    with pytest.raises(OSError, match="gone"):
        book.scenario_totals(**SHOCKS, executor=Lossy(2))


def test_a_dask_cluster_survives_losing_a_worker(small_jobs):
    distributed = pytest.importorskip("distributed")
    book, killed = qlext.Book(World().trades * 12), []
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "silence_logs": 50,
    }
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:

        def kill_one(done, total):
            if done > 0.5 * total and not killed:
                killed.append(cluster.workers[0].process.process)
                killed[0]._process.kill()

        found = book.scenario_totals(**SHOCKS, executor=client.get_executor(), progress=kill_one)
        assert killed[0].exitcode == -9
    assert np.array_equal(found, book.scenario_totals(**SHOCKS))
