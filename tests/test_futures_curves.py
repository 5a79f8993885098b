"""Baskets on futures curves, and their rows by fixing: against hand-built legs, a closed form and real moves."""

import collections
import itertools
import math
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest
import QuantLib as ql
from support import CALL, DAYS, TODAY, Stock, derivative, flat_curve, move_to, mover, payoff, smooth_surface, spread

import qlext
from qlext import BachelierBasketEngine, CashSettledOption, PriceLeg, PricingError, QuadratureBasketEngine

both_engines = pytest.mark.parametrize("kind", [QuadratureBasketEngine, BachelierBasketEngine])


def contracts(keys, spot, vol, kind=QuadratureBasketEngine, **more):
    """A falling curve whose vols fall too, by days from today."""
    scale = spot if kind is BachelierBasketEngine else 1.0
    return {TODAY + key: Stock(spot - 0.6 * i, scale * (vol - 0.01 * i), **more) for i, key in enumerate(keys)}


def curve(stocks):
    return {key: stock.process for key, stock in stocks.items()}


def days(*span):
    return [TODAY + day for day in range(*span)]


def ticket(engine, legs, strike=4.0, payment=None):
    return qlext.attach(CashSettledOption(payoff("plain", CALL, strike), legs, payment_date=payment), engine)


def by_hand(kind, curves, legs, rho, decay):
    """A leg for each contract, and the matrix between them."""
    parts = []
    for place, (stocks, leg) in enumerate(zip(curves, legs, strict=True)):
        for key, own in itertools.groupby(
            leg.fixing_dates, lambda date, keys=stocks: min(k for k in keys if k >= date)
        ):
            dates = list(own)
            parts.append(
                (place, key, stocks[key], PriceLeg(dates, weight=leg.weight * len(dates) / len(leg.fixing_dates)))
            )
    matrix = [
        [(1.0 if a == b else rho) * math.exp(-decay * abs(j - k) / 365) for b, k, *_ in parts] for a, j, *_ in parts
    ]
    engine = kind([stock.process for _, _, stock, _ in parts], matrix)
    return ticket(engine, [leg for *_, leg in parts]), np.array([place for place, *_ in parts])


def small_trade(kind=QuadratureBasketEngine, rho=0.8, **more):
    """Two legs on other dates, which roll on other days."""
    curves = contracts((40, 100, 160, 400), 104.0, 0.34, kind, **more), contracts((80, 170), 100.0, 0.3, kind, **more)
    legs = [PriceLeg(days(60, 160, 30)), PriceLeg(days(50, 170, 55), weight=-1.0)]
    return ticket(kind(list(map(curve, curves)), rho, contract_decay=0.2), legs), curves, legs


@both_engines
@pytest.mark.parametrize("decay", [0.0, 0.15])
def test_a_nine_month_spread_is_its_nineteen_hand_built_legs(kind, decay):
    curves = contracts(range(120, 500, 30), 75.0, 0.34, kind), contracts(range(110, 500, 30), 71.0, 0.36, kind)
    legs = [PriceLeg(days(93, 361, 7), weight=weight) for weight in (1.0, -1.0)]
    option = ticket(kind(list(map(curve, curves)), 0.95, contract_decay=decay), legs)
    expected, owners = by_hand(kind, curves, legs, 0.95, decay)
    assert len(owners) == 19
    assert option.NPV() == pytest.approx(expected.NPV(), rel=1e-9)
    in_leg = np.array([owners == 0, owners == 1], float)
    assert option.deltas() == pytest.approx(in_leg @ expected.deltas(), rel=1e-7)
    assert option.vegas() == pytest.approx(in_leg @ expected.vegas(), rel=1e-7)
    assert option.gammas() == pytest.approx(in_leg @ expected.gammas() @ in_leg.T, rel=1e-7)
    assert (option.theta(), option.rho()) == pytest.approx((expected.theta(), expected.rho()), rel=1e-7)
    assert option.additionalResults()["fixings_to_come"] == [len(leg.fixing_dates) for leg in legs]


def test_decay_gives_the_correlation_of_a_calendar_spread():
    near, far = Stock(104.0, 0.3), Stock(100.0, 0.25)
    futures = {TODAY + 200: near.process, TODAY + 565: far.process}
    legs = [PriceLeg([TODAY + 180]), PriceLeg([TODAY + 180], weight=-1.0)]
    engine = QuadratureBasketEngine([futures, {TODAY + 565: far.process}], 0.9, contract_decay=0.3)
    expected = spread(qlext.QuadratureSpreadEngine(near.process, far.process, 0.9 * math.exp(-0.3)), expiry=TODAY + 180)
    assert ticket(engine, legs).NPV() == pytest.approx(expected.NPV(), rel=1e-10)


def test_a_plain_process_is_keyed_by_its_legs_last_fixing():
    first, second = Stock(104.0, 0.3).process, Stock(100.0, 0.25).process
    legs = [PriceLeg(days(90, 101, 5)), PriceLeg(days(290, 301, 5), weight=-1.0)]
    expected = ticket(QuadratureBasketEngine([first, second], 0.9 * math.exp(-0.4 * 200 / 365)), legs).NPV()
    for processes in ([first, second], [{TODAY + 100: first}, second]):
        option = ticket(QuadratureBasketEngine(processes, 0.9, contract_decay=0.4), legs)
        assert option.NPV() == pytest.approx(expected, rel=1e-10)


@both_engines
def test_correlation_is_one_number(kind):
    rho = ql.SimpleQuote(0.8)
    option, *_ = small_trade(kind, rho)
    assert option.correlationSensitivity() == pytest.approx(derivative(option.NPV, mover(rho), 1e-3), rel=1e-4)
    price = option.NPV()
    rho.setValue(0.3)
    assert qlext.implied_correlation(option, price) == pytest.approx(0.8, abs=1e-6)


@pytest.mark.parametrize(
    ("kind", "smile"), [(QuadratureBasketEngine, False), (QuadratureBasketEngine, True), (BachelierBasketEngine, False)]
)
def test_rows_and_greeks_against_real_moves(kind, smile):
    option, curves, legs = small_trade(kind, surface=smooth_surface() if smile else None)
    rows = option.additionalResults()["fixings"]
    assert [(row["leg"], row["date"]) for row in rows] == [(i, d) for i in (0, 1) for d in legs[i].fixing_dates]
    for leg, stocks in enumerate(curves):
        for key, stock in stocks.items():
            own = [row for row in rows if row["leg"] == leg and row["contract"] == key]
            delta, vega = (sum(row[name] for row in own) for name in ("delta", "vega"))
            assert delta == pytest.approx(derivative(option.NPV, mover(stock.spot), 0.05), abs=2e-5)
            if not smile:
                assert vega == pytest.approx(derivative(option.NPV, mover(stock.vol), 1e-3), rel=2e-4, abs=1e-9)
            for row in own:
                assert row["forward"] == pytest.approx(stock.forward(row["date"]), rel=1e-13)
                assert row["std_dev"] ** 2 == pytest.approx(stock.surface.blackVariance(row["date"], row["forward"]))
        together = mover(*(stock.spot for stock in stocks.values()))
        assert option.gammas()[leg] == pytest.approx(derivative(option.deltas, together, 0.05), rel=2e-3)
        for name, totals in (("delta", option.deltas()), ("vega", option.vegas())):
            assert sum(row[name] for row in rows if row["leg"] == leg) == pytest.approx(totals[leg], rel=1e-12)


def test_rows_give_vega_by_expiry():
    dates, stocks = days(60, 200, 60), [Stock(104.0), Stock(100.0)]

    def link(date=TODAY, shift=0.0):
        for stock, vol in zip(stocks, (0.3, 0.22), strict=True):
            vols = [vol + 0.01 * i + shift * (own == date) for i, own in enumerate(dates)]
            stock.surface.linkTo(ql.BlackVarianceCurve(TODAY, dates, vols, DAYS))

    link()
    legs = [PriceLeg([*dates, dates[0]]), PriceLeg(dates, weight=-1.0)]
    option = ticket(QuadratureBasketEngine([stock.process for stock in stocks], 0.6), legs)
    rows, by_date = option.additionalResults()["fixings"], collections.Counter()
    assert len(rows) == 6 and {row["contract"] for row in rows} == {None}
    for row in rows:
        by_date[row["date"]] += row["vega"]
    for date in dates:
        assert by_date[date] == pytest.approx(derivative(option.NPV, lambda x, d=date: link(d, x), 1e-3), rel=2e-4)


def test_keys_take_any_date_type_and_a_bare_curve_is_one_leg():
    futures, legs = curve(contracts((100, 160), 100.0, 0.3)), [PriceLeg(days(60, 160, 20))]
    expected = ticket(QuadratureBasketEngine([futures]), legs, 100.0).NPV()
    for convert in (lambda date: date, ql.Date.to_date, lambda date: np.datetime64(date.ISO())):
        backwards = {convert(key): futures[key] for key in reversed(futures)}
        assert ticket(QuadratureBasketEngine(backwards), legs, 100.0).NPV() == expected


def test_a_series_by_date_is_a_curve_and_any_other_is_a_list():
    pd = pytest.importorskip("pandas")
    stocks, legs = contracts((100, 160), 100.0, 0.3), [PriceLeg(days(60, 160, 20))]
    processes = list(curve(stocks).values())
    series = pd.Series(processes, pd.to_datetime([key.ISO() for key in stocks]))
    options = [ticket(QuadratureBasketEngine(given), legs, 100.0) for given in (curve(stocks), series, [series])]
    before = options[0].NPV()
    assert [option.NPV() for option in options] == [before] * 3
    stocks[TODAY + 160].spot.setValue(103.0)
    assert options[1].NPV() == options[2].NPV() == options[0].NPV() > before
    named = QuadratureBasketEngine(pd.Series(processes, ["Brent", "WTI"]), 0.5)
    assert spread(named).NPV() == spread(QuadratureBasketEngine(processes, 0.5)).NPV()


def test_contracts_that_are_not_observed_are_never_read():
    empty = ql.BlackProcess(ql.QuoteHandle(), ql.YieldTermStructureHandle(), ql.BlackVolTermStructureHandle())
    live = curve(contracts((100, 160), 100.0, 0.3))
    past = {TODAY - 40: 97.0, TODAY - 5: 99.0}
    legs = [PriceLeg([*past, *days(60, 160, 20)], fixings=past)]
    option = ticket(
        QuadratureBasketEngine({TODAY - 30: empty, TODAY + 20: empty, **live, TODAY + 900: empty}), legs, 99.0
    )
    to_come = ticket(QuadratureBasketEngine(live), [PriceLeg(days(60, 160, 20), weight=5 / 7)], 99.0 - 196.0 / 7)
    assert (option.NPV(), option.delta()) == pytest.approx((to_come.NPV(), to_come.delta()), rel=1e-10)
    books = (qlext.Book([trade]).scenario_values(spot=[0.02], vol=[0.01], rate=[0.01]) for trade in (option, to_come))
    assert next(books) == pytest.approx(next(books), rel=1e-10)


@both_engines
def test_a_trade_runs_off_the_end_of_its_curves(kind):
    curves = contracts((5, 12), 104.0, 0.3, kind), contracts((30,), 100.0, 0.3, kind)
    fixings = dict.fromkeys(days(2, 12, 3), 110.0), {TODAY + 20: 100.0}
    legs = [PriceLeg(list(known), weight=weight, fixings=known) for known, weight in zip(fixings, (1, -1), strict=True)]
    option = ticket(kind(list(map(curve, curves)), 0.5, discount_curve=flat_curve(0.0)), legs, payment=TODAY + 60)
    move_to(TODAY + 15)
    alone = ticket(kind(curve(curves[1]), discount_curve=flat_curve(0.0)), legs[1:], 4.0 - 110.0)
    assert option.NPV() == pytest.approx(alone.NPV(), rel=1e-12)
    assert option.deltas() == pytest.approx([0.0, alone.delta()], rel=1e-12)
    assert [row["leg"] for row in option.additionalResults()["fixings"]] == [1]
    move_to(TODAY + 40)
    assert option.NPV() == pytest.approx(6.0) and option.additionalResults()["fixings"] == []
    assert option.gammas().tolist() == [[0.0, 0.0], [0.0, 0.0]] and option.errorEstimate() < 1e-12
    assert qlext.Book([option]).scenario_values(spot=[0.1, -0.1]) == pytest.approx(6.0)


def test_a_shock_keyed_by_one_contract_is_its_real_move():
    option, (first, _), _ = small_trade()
    stock, book = first[TODAY + 160], qlext.Book([option])
    shocks = {"spot": {stock.process: [0.03, 0.0]}, "vol": {stock.process: [0.0, 0.02]}, "correlation": [0.0, 0.0]}
    found = book.scenario_values(**shocks)
    with ProcessPoolExecutor(1) as pool:
        assert np.array_equal(book.scenario_values(**shocks, executor=pool), found)
    moves = {stock.spot: [0.03 * stock.spot.value(), 0.0], stock.vol: [0.0, 0.02]}
    assert found == pytest.approx(book.scenario_values(quotes=moves), rel=1e-10)
    assert book.scenario_values(correlation=[0.1]).item() == pytest.approx(small_trade(rho=0.9)[0].NPV(), rel=1e-10)
    assert book.risk()["delta1"] == pytest.approx(option.deltas()[0])


def test_the_curve_and_the_decay_can_be_edited():
    stocks, legs = contracts((100, 160), 100.0, 0.3), [PriceLeg(days(60, 160, 20))]
    engine, other = QuadratureBasketEngine([curve(stocks)]), Stock(108.0, 0.4)
    option = ticket(engine, legs, 100.0)
    before = option.NPV()
    engine.processes[0][TODAY + 125] = other.process
    assert option.NPV() > before
    other.spot.setValue(110.0)
    engine.contract_decay = 0.5
    fresh = QuadratureBasketEngine([curve(stocks | {TODAY + 125: other})], contract_decay=0.5)
    assert option.NPV() == ticket(fresh, legs, 100.0).NPV()


def test_a_date_beyond_the_curve_is_named():
    option = ticket(QuadratureBasketEngine([curve(contracts((100,), 100.0, 0.3))]), [PriceLeg(days(60, 160, 20))])
    with pytest.raises(PricingError, match=rf"processes\[0\] has no contract for the fixing on {(TODAY + 120).ISO()}"):
        option.NPV()


def test_bad_curves_are_refused():
    process = Stock().process
    for error, message, given in (
        (ValueError, r"processes\[0\] is empty", {}),
        (TypeError, r"a key of processes\[0\] is 'Dec'", {"Dec": process}),
        (TypeError, rf"processes\[0\]\[{TODAY.ISO()}\] is 75.0", {TODAY: 75.0}),
        (ValueError, f"two contracts for {TODAY.ISO()}", {TODAY: process, np.datetime64(TODAY.ISO()): process}),
    ):
        with pytest.raises(error, match=message):
            QuadratureBasketEngine([given])
    for decay in (-0.1, math.nan, math.inf):
        with pytest.raises(ValueError, match="contract_decay is"):
            QuadratureBasketEngine([process], contract_decay=decay)
