"""Prints every speed figure, each as a ratio against a peer timed in the same run.

python benchmarks/run.py            # with numba if it is installed, then without
python benchmarks/run.py --quick    # smaller arrays and books
"""

import argparse
import dataclasses
import itertools
import os
import subprocess
import sys
import time
import tracemalloc
import warnings

import desk
import numpy as np
import QuantLib as ql
from markets import (
    DAYS,
    SHARED_CURVE,
    TODAY,
    Market,
    SwapMarket,
    average,
    basket,
    curve,
    future,
    futures,
    oil_smile,
    option,
    with_engine,
)
from timing import COMPILED, after_moving, keep, seconds, show

import qlext
from qlext import formulas, models

HESTON = models.StochasticVolatility(
    scale1=1.0,
    scale2=0.5,
    correlation=0.5,
    variance_correlation1=-0.5,
    variance_correlation2=0.25,
    v0=0.04,
    kappa=1.0,
    theta=0.04,
    sigma=0.05,
)


def cases(size, hard=False):
    uniform = np.random.default_rng(1).uniform
    f1 = uniform(60.0, 140.0, size)
    if hard:
        f2, (s1, s2) = f1 * np.exp(uniform(-1.5, 1.5, size)), np.exp(uniform(np.log(0.002), np.log(3.0), (2, size)))
        rho = np.where(uniform(size=size) < 0.5, uniform(-1.0, 1.0, size), 1.0 - 10.0 ** uniform(-17.0, -1.0, size))
    else:
        f2, (s1, s2) = f1 * uniform(0.7, 1.1, size), uniform(0.1, 0.5, (2, size)) * np.sqrt(uniform(0.1, 2.0, size))
        rho = uniform(-0.5, 0.95, size)
    width = np.sqrt((f1 * s1) ** 2 + (f2 * s2) ** 2 - 2.0 * rho * f1 * f2 * s1 * s2)
    return 1, f1 - f2 + uniform(-1.5, 1.5, size) * (2.0 if hard else 1.0) * width, f1, f2, s1, s2, rho


def greeks(name, market, choi):
    priced = option(qlext.QuadratureSpreadEngine(*market.legs))
    names = "NPV delta1 delta2 gamma1 gamma2 crossGamma vega1 vega2 theta rho dividendRho"
    methods = [getattr(priced, method) for method in [*names.split(), "correlationSensitivity", "strikeSensitivity"]]
    whole, alone = (after_moving(market.spots[:1], ask) for ask in (lambda: [m() for m in methods], priced.NPV))
    keep(name, whole, "own price", alone)
    keep(name, whole, "Choi's price", choi)


def reprices(peers, shrink):
    market = Market()
    exact = qlext.QuadratureSpreadEngine(*market.legs)
    plain = market.reprice(exact)
    keep("Plain spread", plain, "Choi", peers["Choi"])
    keep("Plain spread", plain, "Pearson", peers["Pearson"])
    ours, choi = (after_moving([market.rate], option(engine).NPV) for engine in (exact, market.choi()))
    keep("Plain spread, after a curve move", ours, "Choi", choi)
    keep("Digital spread", market.reprice(exact, digital=True), "grid", peers["grid"])
    hard = qlext.QuadratureSpreadEngine(*market.processes[::-1], 0.999)
    keep("Plain spread, correlation 0.999", market.reprice(hard), "Choi", peers["Choi"])
    keep(
        "Closed form",
        market.reprice(qlext.BjerksundStenslandSpreadEngine(*market.legs)),
        "native",
        peers["closed form"],
    )
    greeks("Price and all 12 Greeks", market, peers["Choi"])
    keep(
        "Fourier bound, lognormal",
        market.reprice(qlext.CaldanaFusaiSpreadEngine(*market.legs)),
        "Pearson",
        peers["Pearson"],
    )
    native = ql.KirkEngine(*market.legs)
    for name, digital in (("plain", False), ("digital", True)):
        ours, theirs = (seconds(lambda e=engine, d=digital: option(e, digital=d)) for engine in (exact, native))
        keep(f"Build and `attach`, {name}", ours, "build, native engine", theirs)


def smiles(peers, shrink):
    sections = [
        ql.SviSmileSection(1.0, *svi)
        for svi in ((105.0, [0.025, 0.06, 0.25, -0.5, 0.02]), (101.0, [0.02, 0.1, 0.15, -0.6, 0.05]))
    ]
    market = Market([ql.PiecewiseBlackVarianceSurface(TODAY, [TODAY + 365], [section], DAYS) for section in sections])
    greeks("Price and all 12 Greeks, skewed surfaces", market, market.reprice(market.choi()))
    copula = market.reprice(ql.GaussianCopulaSpreadEngine(*market.legs))
    engine = qlext.SmileSpreadEngine(*market.legs)
    keep("Two SVI smiles, first price", seconds(option(engine).recalculate), "copula", copula)
    keep("Two SVI smiles, reprice", market.reprice(engine), "copula", copula)
    book, shocks = qlext.Book([option(engine)]), {market.processes[0]: np.linspace(-0.05, 0.05, 40)}
    each = seconds(lambda: book.scenario_totals(spot=shocks), rounds=2) / 40
    keep("Two SVI smiles, a scenario", each, "moving the quote", market.reprice(engine))
    strikes = itertools.cycle(np.linspace(-20.0, 30.0, 51).tolist())
    fresh = [option(engine, next(strikes)) for _ in range(2400)]
    keep("Two SVI smiles, a further strike", seconds(lambda: fresh.pop().NPV(), budget=0.02), "copula", copula)
    keep("The same, with build and `attach`", seconds(lambda: option(engine, next(strikes)).NPV()), "copula", copula)


def caps(peers, shrink):
    rate, vol = ql.SimpleQuote(0.03), ql.SimpleQuote(0.009)
    rates, calendar = curve(ql.QuoteHandle(rate)), ql.TARGET()
    index = ql.Euribor3M(rates)
    dates = ql.MakeSchedule(TODAY + 94, TODAY + 94 + ql.Period("30Y"), ql.Period("3M"), calendar=calendar)
    strikes, pillars = [0.0, 0.01, 0.02, 0.04, 0.06], [TODAY + 91 * i for i in range(1, 125)]
    grid = [[ql.QuoteHandle(vol if k == 0.04 else ql.SimpleQuote(0.0085)) for k in strikes] for _ in pillars]
    stripped = ql.StrippedOptionletAdapter(
        ql.StrippedOptionlet(0, calendar, ql.Following, index, pillars, strikes, grid, DAYS, ql.Normal)
    )
    flat = ql.ConstantOptionletVolatility(0, calendar, ql.Following, ql.QuoteHandle(vol), DAYS, ql.Normal)
    for (kind, vols), (moved, quote) in itertools.product(
        (("smile", stripped), ("flat vol", flat)), (("curve", rate), ("vol", vol))
    ):
        leg = ql.IborLeg([1.0], dates, index)
        natives = [ql.Cap(leg, [strike]) for strike in (0.02999, 0.03001)]
        for native in natives:
            native.setPricingEngine(ql.BachelierCapFloorEngine(rates, ql.OptionletVolatilityStructureHandle(vols)))
        peer = after_moving([quote], lambda natives=natives: [native.NPV() for native in natives])
        cap = qlext.DigitalCapFloor(leg, ql.CashOrNothingPayoff(ql.Option.Call, 0.03, 1.0))
        cap.setPricingEngine(qlext.DigitalCapFloorEngine(rates, vols))
        keep(f"30-year digital cap, {kind}, {moved} moves", after_moving([quote], cap.NPV), "two native caps", peer)
        del cap, leg, natives, native


def swap_rates(peers, shrink):
    market, calendar = SwapMarket(), ql.TARGET()
    rate, vols, reversion, ten, engine = market.rate, market.vols, market.reversion, market.ten, market.engine("clip")
    start = calendar.advance(TODAY, 2, ql.Months)

    def dates(years):
        return ql.MakeSchedule(start, start + ql.Period(years, ql.Years), ql.Period("6M"), calendar=calendar)

    def native(legs, pricer):
        for leg in legs:
            ql.setCouponPricer(leg, pricer)
        return after_moving([rate], lambda: [ql.CashFlows.npv(leg, SHARED_CURVE, False) for leg in legs])

    def ours(instrument):
        return after_moving([rate], qlext.attach(instrument, engine).NPV)

    narrow = ql.LinearTsrPricerSettings()
    narrow.withRateBound(0.0349, 0.0351)
    capped = [ql.CmsLeg([1.0], dates(20), ten, DAYS, caps=[0.035 + gap]) for gap in (-1e-6, 1e-6)]
    peer = native(capped, ql.LinearTsrPricer(vols, reversion, SHARED_CURVE, narrow))
    cap = qlext.DigitalCapFloor(ql.CmsLeg([1.0], dates(20), ten, DAYS), ql.CashOrNothingPayoff(1, 0.035, 1.0))
    keep("20-year CMS digital cap", ours(cap), "two capped legs", peer)
    fixings = calendar.businessDayList(start, dates(10)[-1])
    peer = after_moving([rate], lambda: [(ten.fixing(date), vols.smileSection(date, ten.tenor())) for date in fixings])
    accrual = qlext.RangeAccrual(ql.FixedRateLeg(dates(10), DAYS, [1.0], [0.05]), ten, 0.01, 0.04)
    keep("10-year daily range accrual", ours(accrual), "its forwards and smiles", peer)
    index, correlation = market.steepener, ql.QuoteHandle(ql.SimpleQuote(0.85))
    fixings = calendar.businessDayList(start, dates(1)[-1])
    capped = [
        ql.CappedFlooredCmsSpreadCoupon(day + 180, 1.0, day, day + 180, 0, index, 1.0, 0.0, 0.0) for day in fixings
    ]
    peer = native([capped], ql.LognormalCmsSpreadPricer(ql.LinearTsrPricer(vols, reversion), correlation))
    accrual = qlext.RangeAccrual(ql.FixedRateLeg(dates(1), DAYS, [1.0], [0.05]), index, 0.0)
    keep("Steepener range accrual, each date", ours(accrual) / len(fixings), "at-the-money pricer", peer / len(fixings))


def baskets(peers, shrink):
    choi = {}
    for count in (3, 4, 5):
        moved, *legs = futures(count)
        ours, choi[count] = (
            after_moving(moved, basket(kind(*legs), count).NPV)
            for kind in (qlext.QuadratureBasketEngine, ql.ChoiBasketEngine)
        )
        keep(f"Basket of {count} legs", ours, "Choi", choi[count])
    moved, processes, matrix = futures(2)
    engine, month = qlext.QuadratureBasketEngine(processes, matrix), range(180, 201)
    keep("Two averages of 21 fixings", after_moving(moved, average(engine, month).NPV), "Choi, 3 legs", choi[3])
    dates, call = [TODAY + 30 * i for i in range(1, 13)], ql.PlainVanillaPayoff(1, 105.0)
    native = ql.DiscreteAveragingAsianOption(ql.Average.Arithmetic, 0.0, 0, dates, call, ql.EuropeanExercise(dates[-1]))
    asian = average(qlext.QuadratureBasketEngine(processes[:1]), range(30, 361, 30), [1.0], 105.0)
    peer = after_moving(moved, with_engine(native, ql.ChoiAsianEngine(processes[0])).NPV)
    keep("One average of 12 fixings", after_moving(moved, asian.NPV), "Choi's Asian", peer)
    for fixings in (252, 2520):
        long = average(engine, [1 + i * 365 // 252 for i in range(fixings)])
        each = after_moving(moved, long.NPV)
        tracemalloc.start()
        long.recalculate()
        megabytes = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        keep(f"Two averages of {fixings:,} fixings, in {megabytes:.0f} MB", each, "Choi, 3 legs", choi[3])
    smile_average()


def smile_average():
    """The two engines take turns, and are timed on the processor's clock."""
    spot, leg = ql.SimpleQuote(72.0), qlext.PriceLeg([TODAY + day for day in range(180, 201)])
    process = ql.BlackProcess(ql.QuoteHandle(spot), SHARED_CURVE, ql.BlackVolTermStructureHandle(oil_smile()))
    puts = [
        [qlext.attach(qlext.CashSettledOption(ql.PlainVanillaPayoff(-1, x), [leg]), engine) for x in (60.0, 65.0)]
        for engine in (qlext.SmileBasketEngine([process]), qlext.QuadratureBasketEngine([process]))
    ]
    taken = np.zeros((200, 2, 2))  # by tick, engine and strike
    for tick, engine, strike in np.ndindex(taken.shape):
        spot.setValue(72.0 + 0.01 * (tick % 2))
        start = time.process_time()
        puts[engine][strike].NPV()
        taken[tick, engine, strike] = time.process_time() - start
    ours, lognormal = np.median(taken, axis=0)
    keep("A month's average on an oil smile", ours[0], "QuadratureBasketEngine", lognormal[0])
    keep("A further strike on that smile", ours[1], "QuadratureBasketEngine", lognormal[1])


def arrays(peers, shrink):
    size = 1_000_000 // shrink
    ordinary = cases(size)
    for name, formula, arguments, peer in (
        ("`spread`, ordinary", formulas.spread, ordinary, "Choi"),
        ("`spread`, ordinary", formulas.spread, cases(size // 5), "Choi"),
        ("`spread`, hard", formulas.spread, cases(size, hard=True), "Choi"),
        ("`digital_spread`", formulas.digital_spread, ordinary, "Choi"),
        ("`spread_greeks`", formulas.spread_greeks, ordinary, "Choi"),
        ("`bjerksund_stensland`", formulas.bjerksund_stensland, ordinary, "closed form"),
    ):
        count = len(arguments[1])
        keep(
            f"{name}, each of {count:,}",
            seconds(lambda f=formula, a=arguments: f(*a), rounds=3) / count,
            peer,
            peers[peer],
        )


def books(peers, shrink):
    size = 20_000 // shrink
    market, uniform = Market(), np.random.default_rng(2).uniform
    engine = qlext.QuadratureSpreadEngine(*market.legs)
    book = qlext.Book(option(engine, uniform(-10.0, 20.0), 30 * (1 + i % 24)) for i in range(size))
    keep(f"`Book.values`, each of {size:,}", after_moving(market.spots[:1], book.values) / size, "Choi", peers["Choi"])
    keep(f"`Book.risk`, each of {size:,}", after_moving(market.spots[:1], book.risk) / size, "Choi", peers["Choi"])
    shocks = uniform(-0.1, 0.1, 100 if COMPILED else 5)
    each = seconds(lambda: book.scenario_totals(spot=shocks), rounds=2) / size / len(shocks)
    keep("`Book.scenario_totals`, per trade and scenario", each, "Choi", peers["Choi"])


def wide_book(peers, shrink):
    random, rate = np.random.default_rng(3), ql.SimpleQuote(0.03)
    rates, spots = curve(ql.QuoteHandle(rate)), [ql.SimpleQuote(x) for x in random.uniform(70.0, 110.0, 40)]
    processes = [future(spot, random.uniform(0.2, 0.4), rates) for spot in spots]
    trades = [
        (
            [processes[i] for i in random.choice(40, 2, replace=False)],
            random.uniform(0.3, 0.9),
            random.uniform(-5.0, 10.0),
            30 + i % 500,
        )
        for i in range(20_000 // shrink)
    ]
    moves = {"every spot moves": spots, "the curve moves": [rate], "one spot moves": spots[:1]}
    natives = [
        option(ql.ChoiBasketEngine(legs, ql.Matrix([[1.0, rho], [rho, 1.0]])), *terms) for legs, rho, *terms in trades
    ]
    loops = {
        name: after_moving(moved, lambda: [native.NPV() for native in natives], rounds=2)
        for name, moved in moves.items()
    }
    natives.clear()
    book = qlext.Book(option(qlext.QuadratureSpreadEngine(*legs, rho), *terms) for legs, rho, *terms in trades)
    for name, moved in moves.items():
        keep(f"Wide book of {len(book):,}, {name}", after_moving(moved, book.values), "Choi in a loop", loops[name])


def fourier(peers, shrink):
    market, wild = Market(), dataclasses.replace(HESTON, sigma=1.0)

    def first_price(kind, model, ask="NPV", **options):
        return seconds(lambda: getattr(option(kind(*market.processes, model=model, **options)), ask)(), rounds=2)

    exact, bound = qlext.FourierSpreadEngine, qlext.CaldanaFusaiSpreadEngine
    first = first_price(exact, HESTON)
    keep("Exact, stochastic volatility", first, "grid", peers["grid"])
    for tolerance in (1e-6, 1e-10):
        keep(
            f"The same, vol of variance 1, tolerance {tolerance:g}",
            first_price(exact, wild, tolerance=tolerance),
            "grid",
            peers["grid"],
        )
    engine, strikes = exact(*market.processes, model=HESTON), itertools.count(1.0, 0.05)
    keep("Exact, a further strike", seconds(lambda: option(engine, next(strikes)).NPV()), "the first", first)
    for name, kind in (("Exact", exact), ("Bound", bound)):
        price = first_price(kind, HESTON)
        keep(f"{name}, Greeks under a model", first_price(kind, HESTON, "delta1") - price, "own price", price)


def scaling(sizes):
    print("\n| Options | µs each | MB beyond inputs and outputs |\n|---|---|---|")
    for size in sizes:
        arguments = cases(size)
        each = seconds(lambda a=arguments: formulas.spread(*a), rounds=1) / size
        tracemalloc.start()
        output = formulas.spread(*arguments).nbytes
        extra = tracemalloc.get_traced_memory()[1] - output
        tracemalloc.stop()
        print(f"| {size:,} | {each * 1e6:.2f} | {extra / 1e6:.1f} |")


def start_up():
    code = "import qlext; qlext.formulas.spread(1, 4.0, 100.0, 96.0, 0.2, 0.1, 0.5)"
    elapsed = seconds(lambda: subprocess.run([sys.executable, "-c", code], check=True), rounds=2)
    print(f"\nA new process, from start to its first price and exit: {elapsed:.2f} s")


SECTIONS = {
    section.__name__: section
    for section in (reprices, smiles, caps, swap_rates, baskets, arrays, books, wide_book, fourier, *desk.SECTIONS)
}


def main():
    parser = argparse.ArgumentParser(description="Speed against QuantLib, in the same run.")
    parser.add_argument("--quick", action="store_true", help="smaller arrays and books")
    parser.add_argument("--only", nargs="+", choices=SECTIONS, help="these sections alone, and not again without numba")
    parser.add_argument("--passes", type=int, default=1, help="keep each best time of so many, on a noisy machine")
    given = parser.parse_args()
    shrink = (10 if given.quick else 1) * (1 if COMPILED else 20)
    if not hasattr(ql, "GaussianCopulaSpreadEngine"):
        sys.exit(f"QuantLib {ql.__version__} lacks the peer engines; upgrade it to run the benchmarks")
    ql.Settings.instance().evaluationDate = TODAY
    warnings.simplefilter("ignore", qlext.SmileWarning)
    warnings.simplefilter("ignore", qlext.ArbitrageWarning)
    for _ in range(given.passes):
        market = Market()
        peers = {
            "Choi": market.reprice(market.choi()),
            "Pearson": market.reprice(ql.PearsonSpreadEngine(*market.legs)),
            "grid": market.reprice(ql.Fd2dBlackScholesVanillaEngine(*market.legs), digital=True),
            "closed form": market.reprice(ql.BjerksundStenslandSpreadEngine(*market.legs)),
        }
        for name in given.only or SECTIONS:
            SECTIONS[name](peers, shrink)
    show()
    if given.only:
        return
    if COMPILED:
        scaling([size // shrink for size in (100_000, 1_000_000, 10_000_000)])
    start_up()
    if COMPILED:
        sys.stdout.flush()
        subprocess.run([sys.executable, *sys.argv], env={**os.environ, "QLEXT_NUMBA": "0"}, check=True)


if __name__ == "__main__":
    main()
