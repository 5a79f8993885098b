"""Routes to the price of an option on a weighted sum of fixings."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import QuantLib as ql

from qlext._validation import market, simulation
from qlext._validation.contracts import contract_correlations, discount_curve_of, fixed_and_observed
from qlext._validation.natives import native_future, native_option
from qlext._validation.payoffs import SplitPayoff
from qlext._validation.routes import Route, engine_class, first_doubt
from qlext._validation.simulation import Array
from qlext._validation.trade import OptionTrade

_DRAWS = 6e7  # paths times fixings, which take a second or two
_MOST_PATHS = 1 << 19
_BACHELIER_TOLERANCE = 1e-9  # of the amounts at stake; both prices are closed forms

# ql.ChoiBasketEngine's settings, its errors and the limits of its trust were set by experiment.
_CHOI_ROUGH, _CHOI_FINE = 9.0, 20.0  # its lambda, which sets the number of nodes
_CHOI_MOST_NODES = 30_000
_CHOI_MOST_LEGS = 4
_CHOI_MOST_VARIANCE = 0.5
_CHOI_LEAST_EIGENVALUE = 0.03
_CHOI_SAFETY = 10.0  # times the gap between its rough and fine values
_CHOI_OF_WIDTH, _CHOI_OF_CASH = 3e-4, 2e-3
_HALF_STEP = 1e-3  # of the width, in a digital's call spread


class SampledSum(NamedTuple):
    """The sum on each path, and a normal variable with the same mean that follows it closely."""

    total: Array
    linearised: Array
    width: float  # the standard deviation of ``linearised``


def _on_normal_sum(payoff: SplitPayoff, mean: float, width: float) -> float:
    """Undiscounted."""
    if width == 0.0:
        return float(payoff.paid(mean))
    option = ql.bachelierBlackFormula(payoff.side, payoff.trigger, mean, width)
    digital = ql.CumulativeNormalDistribution()(payoff.side * (mean - payoff.trigger) / width)
    return payoff.plain * option + payoff.cash * digital


class BasketMarket:
    """Its tables have a row for each day that is still to fix, and a column for each contract."""

    def __init__(self, trade: OptionTrade, arguments: Mapping[str, Any], leg_correlation: Array) -> None:
        today = ql.Settings.instance().evaluationDate
        self.payoff = trade.payoff
        self.discount = market.discount_factor(discount_curve_of(trade, arguments), trade.payment)
        self.fixed, self.contracts = fixed_and_observed(trade, arguments)
        self.correlation = contract_correlations(self.contracts, leg_correlation, arguments.get("contract_decay", 0.0))
        self.days = sorted(set().union(*(contract.weights for contract in self.contracts)))
        self.weights, self.forwards, self.variances = np.zeros((3, len(self.days), len(self.contracts)))
        for column, contract in enumerate(self.contracts):
            surface, last_day = contract.process.blackVolatility(), max(contract.weights)
            for step, day in enumerate(self.days):
                if day > last_day:  # the contract has fixed, and gains no more variance
                    self.variances[step, column] = self.variances[step - 1, column]
                    continue
                date = ql.Date(day)
                self.weights[step, column] = contract.weights.get(day, 0.0)
                self.forwards[step, column] = forward = market.forward_price(contract.process, date)
                if date > today and date > surface.referenceDate():
                    self.variances[step, column] = surface.blackVariance(date, forward)
        self.step_std_devs = np.sqrt(np.diff(self.variances, axis=0, prepend=0.0).clip(0.0))
        self.mean = self.fixed + float((self.weights * self.forwards).sum())

    def sampled(self, normal: bool) -> SampledSum:
        """Each contract is stepped exactly from one fixing date to the next, until its last."""
        last_steps = np.array([self.days.index(max(contract.weights)) for contract in self.contracts], int)
        order = np.argsort(-last_steps, kind="stable")  # those that are still unfixed then come first
        paths = int(min(_DRAWS / max((last_steps + 1).sum(), 1), _MOST_PATHS))
        random = np.random.default_rng(simulation.SEED)
        loadings = simulation.triangular_root(self.correlation[np.ix_(order, order)])
        moves = np.zeros((len(order), paths))
        total, linearised = np.full((2, paths), self.mean)
        with np.errstate(all="ignore"):
            for step in range(len(self.days)):
                count = np.count_nonzero(last_steps >= step)
                unfixed = order[:count]
                exposures = self.step_std_devs[step, unfixed, None] * loadings[:count, :count]
                moves[:count] += exposures @ random.standard_normal((count, paths))
                for row in np.flatnonzero(self.weights[step, unfixed]):
                    weight, forward, variance = (
                        x[step, order[row]] for x in (self.weights, self.forwards, self.variances)
                    )
                    if normal:
                        total += weight * moves[row]
                    else:
                        total += weight * forward * np.expm1(moves[row] - 0.5 * variance)
                        linearised += weight * forward * moves[row]
        return SampledSum(total, linearised, 0.0 if normal else self.width(self.weights * self.forwards))

    def estimate(self, payoff: SplitPayoff, sample: SampledSum) -> tuple[float, float]:
        """The same option on the linearised sum is a control variate."""
        exact = _on_normal_sum(payoff, self.mean, sample.width)
        controls = [payoff.paid(sample.linearised) - exact] if sample.width else []
        return simulation.estimate(payoff, sample.total, self.mean, self.discount, controls)

    def choi(self) -> tuple[float, float]:
        """It is run with two numbers of nodes, and trusted as far as they agree."""
        payoff = self.payoff
        expiry = ql.Settings.instance().evaluationDate + 400  # any date: the processes carry the variances
        legs = zip(self.forwards[0].tolist(), self.step_std_devs[0].tolist(), strict=True)
        processes = [native_future(forward, std_dev, expiry) for forward, std_dev in legs]
        matrix = ql.Matrix(self.correlation.tolist())
        width = self.width(self.weights * self.forwards)
        strike, half = payoff.trigger - self.fixed, _HALF_STEP * width

        def value(fineness: float) -> float:
            engine = engine_class("ChoiBasketEngine")(processes, matrix, fineness, _CHOI_MOST_NODES)

            def at(level: float) -> float:
                basket = ql.AverageBasketPayoff(ql.PlainVanillaPayoff(payoff.side, level), self.weights[0].tolist())
                return native_option(ql.BasketOption, basket, expiry, engine).NPV()

            option = at(strike) if payoff.plain else 0.0
            digital = payoff.side * (at(strike - half) - at(strike + half)) / (2.0 * half) if payoff.cash else 0.0
            return self.discount * (payoff.plain * option + payoff.cash * digital)

        rough, fine = value(_CHOI_ROUGH), value(_CHOI_FINE)
        allowance = abs(payoff.plain) * _CHOI_OF_WIDTH * width + abs(payoff.cash) * _CHOI_OF_CASH
        return fine, _CHOI_SAFETY * abs(fine - rough) + self.discount * allowance

    def width(self, exposures: Array) -> float:
        """The standard deviation of a sum that has these exposures to each leg's move up to each day."""
        variance = 0.0
        for step, std_devs in enumerate(self.step_std_devs):
            exposed = exposures[step:].sum(axis=0) * std_devs
            variance += exposed @ self.correlation @ exposed
        return math.sqrt(max(variance, 0.0))

    def bachelier(self) -> tuple[float, float]:
        width = self.width(self.weights)
        at_stake = self.payoff.at_stake(width + abs(self.mean) + abs(self.payoff.trigger))
        return self.discount * _on_normal_sum(self.payoff, self.mean, width), _BACHELIER_TOLERANCE * at_stake


def routes_without_smiles(basket: BasketMarket, normal: bool) -> list[Route]:
    simulated = Route("simulation", lambda: basket.estimate(basket.payoff, basket.sampled(normal)), is_own=True)
    if normal:
        return [Route("Bachelier's formula", basket.bachelier), simulated]
    days, legs = basket.weights.shape
    if days != 1 or not 2 <= legs <= _CHOI_MOST_LEGS or not (basket.weights * basket.variances).all():
        return [Route("Choi", None, "it takes one fixing date, and is too slow beyond four legs"), simulated]
    least_eigenvalue = np.linalg.eigvalsh(basket.correlation)[0]
    doubt = first_doubt(
        (basket.variances.max() > _CHOI_MOST_VARIANCE, "unreliable at these vols"),
        (least_eigenvalue < _CHOI_LEAST_EIGENVALUE, "unreliable on a correlation that is nearly singular"),
    )
    return [Route("Choi", basket.choi, doubt), simulated]


def read_basket(trade: OptionTrade, arguments: Mapping[str, Any]) -> BasketMarket:
    correlation = market.correlation_matrix_on(arguments["correlation"], trade.expiry, len(trade.legs))
    return BasketMarket(trade, arguments, correlation)


def basket_routes(trade: OptionTrade, arguments: Mapping[str, Any], normal: bool) -> list[Route]:
    return routes_without_smiles(read_basket(trade, arguments), normal)


def fixed_routes(trade: OptionTrade, arguments: Mapping[str, Any]) -> list[Route]:
    """From its last fixing date on, a trade is a known amount under any model."""
    return routes_without_smiles(BasketMarket(trade, arguments, np.eye(len(trade.legs))), normal=True)
