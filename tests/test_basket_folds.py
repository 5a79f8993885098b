"""Lognormal baskets whose exercise boundary folds or bends sharply: prices, error estimates, Greeks and continuity."""

import numpy as np
import pytest
from scipy.special import ndtr, ndtri
from scipy.stats import qmc
from support import CALL, PUT, TODAY, Stock, derivative, mover, payoff

import qlext
from qlext import CashSettledOption, PriceLeg, QuadratureBasketEngine, formulas
from qlext.formulas._basket.factors import Basket, continuous_factors
from qlext.formulas._basket.many_terms import ManyTerms

BASIS_POINT = 1e-4


def ticket(stocks, correlation, legs, kind, side, strike):
    option = CashSettledOption(payoff(kind, side, strike, 1.0), legs)
    return qlext.attach(option, QuadratureBasketEngine([stock.process for stock in stocks], correlation))


def leg(days, weight):
    return PriceLeg([TODAY + int(day) for day in days], weight=weight)


def paths(times, copies, seed, weights):
    """Independent Brownian motions that start at the first time, on Sobol points whose best dimension is the sum."""
    values, vectors = np.linalg.eigh(np.minimum.outer(times, times) - times[0])
    root = (vectors * np.sqrt(np.maximum(values, 0.0)))[:, ::-1]
    root = root @ np.linalg.qr(np.column_stack([root.T @ weights, np.eye(len(times))]))[0]
    normals = ndtri(qmc.Sobol(copies * len(times), seed=seed).random(1 << 11) + 2.0**-31)
    return [normals[:, copy::copies] @ root.T for copy in range(copies)]


def assert_covered(option, runs, tolerance):
    right, noise = np.mean(runs), 5.0 * np.std(runs, ddof=1) / np.sqrt(len(runs))
    assert noise < tolerance
    assert abs(option.NPV() - right) < min(option.errorEstimate(), tolerance) + noise
    assert option.errorEstimate() < 10.0 * tolerance


@pytest.mark.parametrize(("kind", "formula"), [("plain", formulas.spread), ("cash", formulas.digital_spread)])
def test_a_spread_of_averages_whose_short_leg_is_the_more_volatile(kind, formula):
    """Given the moves after the first fixing, it is a spread on that date, which the two-leg formula prices."""
    days, rho, strike = np.arange(180, 201), 0.97, 34.64
    times, runs = days / 365.0, []
    for seed in range(6):
        common, own = paths(times, 2, seed, np.ones(len(days)))
        long, short = (
            amount * np.exp(vol * path - 0.5 * vol**2 * (times - times[0])).mean(axis=1)
            for amount, vol, path in (
                (95.0, 0.32, common),
                (0.924 * 72.0, 0.48, rho * common + (1 - rho**2) ** 0.5 * own),
            )
        )
        runs.append(formula(1, strike, long, short, 0.32 * times[0] ** 0.5, 0.48 * times[0] ** 0.5, rho).mean())
    stocks = Stock(95.0, 0.32, 0.0), Stock(72.0, 0.48, 0.0)
    assert_covered(ticket(stocks, rho, [leg(days, 1.0), leg(days, -0.924)], kind, CALL, strike), runs, 2e-4)


@pytest.mark.parametrize("kind", ["plain", "cash"])
@pytest.mark.parametrize("vol", [0.4, 0.9])
def test_two_pricing_periods_of_one_future(kind, vol):
    """Given the moves after the first fixing, the difference is lognormal."""
    days, strike = np.arange(400, 416), -6.0 * vol
    times, weights, runs = days / 365.0, np.repeat([-70.0, 70.0], 8) / 8.0, []
    std_dev = vol * np.sqrt(times[0])
    for seed in range(8):
        shortfall = -np.exp(vol * paths(times, 1, seed, weights)[0] - 0.5 * vol**2 * (times - times[0])) @ weights
        shortfall = np.maximum(shortfall, 1e-100)
        d2 = np.log(shortfall / -strike) / std_dev - 0.5 * std_dev
        runs.append(np.mean(ndtr(d2) if kind == "cash" else shortfall * ndtr(d2 + std_dev) + strike * ndtr(d2)))
    stocks = [Stock(70.0, vol, 0.0)] * 2
    assert_covered(ticket(stocks, 1.0, [leg(days[8:], 1.0), leg(days[:8], -1.0)], kind, PUT, strike), runs, 1e-3)


@pytest.mark.parametrize("strike", [-44.0, -40.0])
def test_the_greeks_of_a_four_leg_digital_are_those_of_its_price(strike):
    stocks = [Stock(spot, vol, 0.0) for spot, vol in ((75.0, 0.55), (66.0, 0.35), (70.0, 0.3), (80.0, 0.3))]
    legs = [leg([240], weight) for weight in (1.0, -0.5, -0.5, -0.5)]
    option = ticket(stocks, 0.96 + 0.04 * np.eye(4), legs, "cash", PUT, strike)
    vega, delta, gamma = option.vegas()[0], option.deltas()[0], option.gammas()[0, 0]
    assert vega == pytest.approx(derivative(option.NPV, mover(stocks[0].vol), BASIS_POINT), rel=1e-3)
    assert delta == pytest.approx(derivative(option.NPV, mover(stocks[0].spot), 0.01), rel=1e-3)
    assert gamma == pytest.approx(derivative(lambda: option.deltas()[0], mover(stocks[0].spot), 0.05), rel=1e-3)


def calendar(vol):
    times = np.arange(300, 370, 7) / 365.0
    return Basket(np.repeat([-14.0, 14.0], 5), vol**2 * np.minimum.outer(times, times))


def test_the_price_is_smooth_from_each_scheme_to_the_next():
    with np.errstate(all="ignore"):
        solutions = [ManyTerms(calendar(vol)).solution(-4.0) for vol in np.arange(0.3, 0.75, 0.005)]
    sampled = [len(solution.rules[-1][1].factors.loadings) > 10 for solution in solutions]
    assert not sampled[0] and sampled[-1]
    assert any(len(found.rules) == 2 for found, is_sampled in zip(solutions, sampled, strict=True) if not is_sampled)
    steps = np.diff([(solution.call, solution.digital) for solution in solutions], 6, axis=0) / 10.0
    assert abs(steps).max() < 2e-6


def test_sobol_factors_are_exact_and_move_smoothly():
    before, terms, after = (
        calendar(0.8)._replace(amounts=calendar(0.8).amounts + shift) for shift in (-1e-3, 0.0, 1e-3)
    )
    loadings, left = continuous_factors(terms)
    assert loadings.T @ loadings + left == pytest.approx(terms.covariance, abs=1e-14)
    assert np.linalg.eigvalsh(left).min() > -1e-13
    assert 0.5 * (continuous_factors(before)[0] + continuous_factors(after)[0]) == pytest.approx(loadings, abs=1e-4)


@pytest.mark.parametrize(
    ("forwards", "vols", "rho"), [((75.0, 72.0), (0.4, 0.42), 0.9), ((95.0, 72.0), (0.45, 0.3), 0.95)]
)
def test_far_months_of_a_spread_need_no_sobol_points(forwards, vols, rho):
    """Given the moves after the first fixing, it is a spread on that date, which the two-leg formula prices."""
    times, in_leg = np.arange(720, 730) / 365.0, np.repeat([0, 1], 10)
    overlap = np.minimum.outer(*[np.tile(times, 2)] * 2) * np.where(in_leg == in_leg[:, None], 1.0, rho)
    terms = Basket(
        np.array([forwards[0], -forwards[1]])[in_leg] / 10.0, np.outer(*[np.array(vols)[in_leg]] * 2) * overlap
    )
    common, own = paths(times, 2, 0, np.ones(10))
    long, short = (
        forward * np.exp(vol * path - 0.5 * vol**2 * (times - times[0])).mean(axis=1)
        for forward, vol, path in zip(forwards, vols, (common, rho * common + (1 - rho**2) ** 0.5 * own), strict=True)
    )
    for strike in forwards[0] - forwards[1] + np.array([-30.0, 0.0, 40.0]):
        with np.errstate(all="ignore"):
            found = ManyTerms(terms).solution(strike)
        assert len(found.rules[-1][1].factors.loadings) == 2
        market = 1, strike, long, short, *(vol * times[0] ** 0.5 for vol in vols), rho
        assert found.call == pytest.approx(formulas.spread(*market).mean(), abs=1e-3)
        assert found.digital == pytest.approx(formulas.digital_spread(*market).mean(), abs=1e-5)


def test_vols_beyond_the_reach_of_sobol_points_are_refused():
    legs = [leg(range(365, 375), weight) for weight in (1.0, -1.0)]
    with pytest.raises(qlext.PricingError, match=r"standard deviation of 12\.1; .* at most 4\.5"):
        ticket([Stock(75.0, 10.0), Stock(60.0, 12.0)], 0.99, legs, "plain", CALL, 15.0).NPV()
