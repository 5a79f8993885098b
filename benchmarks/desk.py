"""Books of averages and of range accruals, and the cost of Greeks.

`run.py` includes these sections. As a script, this prints each book's time and memory at its size there, and at ten
times that.
"""

import time
import tracemalloc
import warnings

import numpy as np
import QuantLib as ql
from markets import DAYS, TODAY, Market, SwapMarket, average, basket, futures, oil_futures, option
from timing import in_turns, keep

import qlext

AVERAGES, RANGES = 1000, 30
CALENDAR = ql.TARGET()


def monthly_averages(engine, forward, count):
    """Calls and puts on the spread of two averages, over the business days of one of the next 24 months."""
    random, first = np.random.default_rng(4), ql.Date.endOfMonth(TODAY) + 1
    starts = [first + ql.Period(month, ql.Months) for month in range(24)]
    months = [CALENDAR.businessDayList(start, ql.Date.endOfMonth(start)) for start in starts]
    for i in range(count):
        legs = [qlext.PriceLeg(months[i % 24], weight=weight) for weight in (1.0, -1.0)]
        payoff = ql.PlainVanillaPayoff(int(random.choice([1, -1])), forward + random.uniform(-8.0, 8.0))
        yield qlext.attach(qlext.CashSettledOption(payoff, legs), engine)


def lognormal_book(count):
    """The quotes to move, and the book."""
    moved, *legs = futures(2)
    return moved, qlext.Book(monthly_averages(qlext.QuadratureBasketEngine(*legs), 25.0, count))


def smile_book(count):
    moved, *legs = oil_futures(2)
    return moved, qlext.Book(monthly_averages(qlext.SmileBasketEngine(*legs, on_arbitrage="clip"), 4.0, count))


def range_accruals(engine, index, centre, count):
    """Five-year daily ranges, each with its own bounds, and a start date within the next year."""
    random = np.random.default_rng(5)
    for _ in range(count):
        start = CALENDAR.advance(TODAY, int(random.integers(5, 250)), ql.Days)
        dates = ql.MakeSchedule(start, start + ql.Period("5Y"), ql.Period("6M"), calendar=CALENDAR)
        lower, upper = centre - random.uniform(0.002, 0.02), centre + random.uniform(0.002, 0.02)
        yield qlext.attach(qlext.RangeAccrual(ql.FixedRateLeg(dates, DAYS, [1.0], [0.05]), index, lower, upper), engine)


def cms_book(count, on_arbitrage="warn"):
    market = SwapMarket()
    return [market.rate], qlext.Book(range_accruals(market.engine(on_arbitrage), market.ten, 0.03, count))


def steepener_book(count, on_arbitrage="warn"):
    market = SwapMarket()
    return [market.rate], qlext.Book(range_accruals(market.engine(on_arbitrage), market.steepener, 0.0, count))


def average_books(peers, shrink):
    choi_moved, *legs = futures(3)
    choi, count = basket(ql.ChoiBasketEngine(*legs), 3), max(AVERAGES // shrink, 48)

    def keep_each(name, moved, ask, prices=count):
        ours, peer = in_turns(moved + choi_moved, ask, choi.NPV)
        keep(f"{count:,} monthly averages, {name}", ours / prices, "Choi, 3 legs", peer)

    (moved, book), shocks = lognormal_book(count), np.linspace(-0.1, 0.1, 10)
    keep_each("`values`", moved, book.values)
    keep_each("`risk`", moved, book.risk)
    keep_each("each scenario", moved, lambda: book.scenario_totals(spot=shocks), count * len(shocks))
    moved, book = smile_book(count)
    keep_each("`values` on smiles", moved, book.values)


def range_books(peers, shrink):
    count = max(RANGES // shrink, 3)
    for name, build, on_arbitrage in (
        ("CMS range accruals", cms_book, "warn"),
        ("CMS range accruals", cms_book, "clip"),
        ("steepeners", steepener_book, "warn"),
    ):
        moved, book = build(count, on_arbitrage)
        whole, one = in_turns(moved, book.values, next(iter(book)).NPV, turns=5)
        keep(f'{count} five-year {name}, under "{on_arbitrage}"', whole, "one", one)


def keep_greeks(name, moved, instrument):
    """The first Greek works out them all, after the price."""
    with_price, price = in_turns(moved, instrument.delta, instrument.NPV)
    keep(f"Greeks of {name}", with_price - price, "own price", price)


def basket_greeks(peers, shrink):
    month, year = range(180, 201), [1 + i * 365 // 252 for i in range(252)]
    for count in (3, 4, 5):
        moved, *legs = futures(count)
        keep_greeks(f"a basket of {count} legs", moved, basket(qlext.QuadratureBasketEngine(*legs), count))
    moved, *legs = futures(2)
    for name, days in (("21", month), ("252", year)):
        keep_greeks(f"two averages of {name} fixings", moved, average(qlext.QuadratureBasketEngine(*legs), days))
    keep_greeks("two normal averages", moved, average(qlext.BachelierBasketEngine(*legs), month))
    for kind, options in ((qlext.QuadratureBasketEngine, {}), (qlext.SmileBasketEngine, {"on_arbitrage": "clip"})):
        where = f"on oil smiles, {kind.__name__}"
        moved, *legs = oil_futures(1)
        keep_greeks(f"one average {where}", moved, average(kind(*legs, **options), month, [1.0], 70.0))
        moved, *legs = oil_futures(2)
        keep_greeks(f"two averages {where}", moved, average(kind(*legs, **options), month, strike=4.0))
        moved, *legs = oil_futures(3)
        keep_greeks(f"3 legs {where}", moved, basket(kind(*legs, **options), 3, strike=2.0))


def other_greeks(peers, shrink):
    market = Market()
    best_bound = option(qlext.CaldanaFusaiSpreadEngine(*market.legs, optimize=True))
    keep_greeks("the best lognormal bound", market.spots[:1], best_bound)
    moved, (steepener,) = steepener_book(1)
    keep_greeks("a five-year steepener", moved, steepener)


SECTIONS = average_books, range_books, basket_greeks, other_greeks


def _time_and_memory(moved, ask):
    def after_a_move():
        moved[0].setValue(moved[0].value() * 1.0001)
        start = time.perf_counter()
        ask()
        return time.perf_counter() - start

    after_a_move()
    taken = after_a_move()
    tracemalloc.start()
    after_a_move()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return f"{taken:.3g} s, {peak / 1e6:.0f} MB"


def main():
    ql.Settings.instance().evaluationDate = TODAY
    warnings.simplefilter("ignore", qlext.ArbitrageWarning)
    print("| Book | Trades | As benchmarked | Ten times the trades |\n|---|---|---|---|")
    for name, build, method, count in (
        ("Monthly averages", lognormal_book, "values", AVERAGES),
        ("Monthly averages", lognormal_book, "risk", AVERAGES),
        ("Monthly averages on smiles", smile_book, "values", AVERAGES),
        ("CMS range accruals", cms_book, "values", RANGES),
        ("Steepeners", steepener_book, "values", RANGES),
    ):
        found = (_time_and_memory(moved, getattr(book, method)) for moved, book in map(build, (count, 10 * count)))
        print(f"| {name}, `{method}` | {count:,} | {' | '.join(found)} |", flush=True)


if __name__ == "__main__":
    main()
