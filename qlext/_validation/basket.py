"""Routes to a basket's price. They read QuantLib directly, and not as the engines read it."""

import math
from collections import Counter
from collections.abc import Sequence

import numpy as np
import QuantLib as ql

from qlext._bridge.terms import OptionTerms, contract_of
from qlext._instruments.cash_settled import schedule_of
from qlext._market.asset import Asset
from qlext._market.correlation import CorrelationMatrix
from qlext._market.dates import date_of, today
from qlext._market.fixings import known_fixing
from qlext._market.sources import Discounting
from qlext._validation import simulation
from qlext._validation.routes import Route, engine_class, first_doubt, native_future, native_option
from qlext.formulas._arrays import Array

_DRAWS, _MOST_PATHS = 6e7, 1 << 19


def _discount(curve: ql.YieldTermStructureHandle, day: int) -> float:
    return curve.discount(max(date_of(day), curve.referenceDate()))


class _Twin:
    def __init__(
        self, assets: Sequence[Asset], correlation: CorrelationMatrix, discounting: Discounting, terms: OptionTerms
    ) -> None:
        contract, now = contract_of(terms), today()
        self.terms, self.parts, self.matrix = terms, contract.parts, correlation.value(contract.expiry)
        self.discount, self.known = _discount(discounting.curve().handle, contract.payment), 0.0
        unfixed: list[Counter[int]] = [Counter() for _ in assets]
        for leg, (days, source) in enumerate(zip(*schedule_of(terms), strict=True)):
            for day in days:
                fixing = known_fixing(f"legs[{leg}]", source, day, now) if day <= now else None
                if fixing is None:
                    unfixed[leg][day] += 1
                else:
                    self.known += terms.weights[leg] * fixing / len(days)
        self.days = sorted(set().union(*unfixed))
        self.weights, self.forwards, self.variances = np.zeros((3, len(self.days), len(assets)))
        for leg, (asset, days) in enumerate(zip(assets, schedule_of(terms)[0], strict=True)):
            process, surface = asset.process, asset.process.blackVolatility()
            for step, day in enumerate(self.days):
                if day > days[-1]:
                    self.variances[step, leg] = self.variances[step - 1, leg] if step else 0.0
                    continue
                forward = (
                    process.x0() * _discount(process.dividendYield(), day) / _discount(process.riskFreeRate(), day)
                )
                self.forwards[step, leg], self.weights[step, leg] = (
                    forward,
                    terms.weights[leg] * unfixed[leg][day] / len(days),
                )
                if day > now and date_of(day) > surface.referenceDate():
                    self.variances[step, leg] = surface.blackVariance(date_of(day), forward)
        self.mean = self.known + float((self.weights * self.forwards).sum())

    def simulated(self, normal: bool) -> tuple[float, float]:
        """Each leg is stepped exactly from one fixing date to the next."""
        paths = int(min(_DRAWS / max(self.weights.size, 1), _MOST_PATHS))
        values, vectors = np.linalg.eigh(self.matrix)
        mixing, random = vectors * np.sqrt(values.clip(0.0)), np.random.default_rng(simulation.SEED)
        moves, total, before = np.zeros((len(mixing), paths)), np.full(paths, self.known), np.zeros(len(mixing))
        linearised = np.full(paths, self.mean)
        with np.errstate(all="ignore"):
            for weights, forwards, variances in zip(self.weights, self.forwards, self.variances, strict=True):
                moves += (np.sqrt((variances - before).clip(0.0))[:, None] * mixing) @ random.standard_normal(
                    moves.shape
                )
                before = variances
                if normal:
                    total += weights @ forwards + weights @ moves
                else:
                    total += (weights * forwards * np.exp(-0.5 * variances)) @ np.exp(moves)
                    linearised += (weights * forwards) @ moves
        controls = []
        if not normal:  # the same option on the linearised sum, which is normal
            controls = [simulation.paid(self.parts, linearised) - self._on_normal_sum(self.weights * self.forwards)[0]]
        return simulation.estimate(self.parts, total, self.mean, self.discount, controls)

    def choi(self) -> tuple[float, float]:
        """It is run with two numbers of nodes, and trusted as far as they agree."""
        (side, trigger, plain, cash, _), expiry = self.parts, date_of(today() + 400)
        amounts, std_devs = self.weights[0] * self.forwards[0], np.sqrt(self.variances[0])
        processes = [
            native_future(f, s, expiry) for f, s in zip(self.forwards[0].tolist(), std_devs.tolist(), strict=True)
        ]
        width = math.sqrt(max((amounts * std_devs) @ self.matrix @ (amounts * std_devs), 0.0))

        def value(fineness: float) -> float:
            engine = engine_class("ChoiBasketEngine")(processes, ql.Matrix(self.matrix.tolist()), fineness, 30_000)

            def at(strike: float) -> float:
                payoff = ql.AverageBasketPayoff(ql.PlainVanillaPayoff(int(side), strike), self.weights[0].tolist())
                return native_option(ql.BasketOption, payoff, expiry, engine).NPV()

            strike, half = trigger - self.known, 1e-3 * width
            digital = cash and side * (at(strike - half) - at(strike + half)) / (2.0 * half)
            return self.discount * ((plain and plain * at(strike)) + cash * digital)

        rough, fine = value(9.0), value(20.0)
        return fine, 10.0 * abs(fine - rough) + self.discount * (abs(plain) * 3e-4 * width + abs(cash) * 2e-3)

    def _on_normal_sum(self, exposures: Array) -> tuple[float, float]:
        """The undiscounted value and the sum's deviation, where it is linear in the legs' moves."""
        (side, trigger, plain, cash, _), variance = self.parts, 0.0
        for step, gain in enumerate(np.sqrt(np.diff(self.variances, axis=0, prepend=0.0).clip(0.0))):
            exposed = exposures[step:].sum(axis=0) * gain
            variance += exposed @ self.matrix @ exposed
        if (std_dev := math.sqrt(max(variance, 0.0))) == 0.0:
            value = float(simulation.paid(self.parts, np.array(self.mean)))
        else:
            digital = ql.CumulativeNormalDistribution()(side * (self.mean - trigger) / std_dev)
            value = plain * ql.bachelierBlackFormula(int(side), trigger, self.mean, std_dev) + cash * digital
        return value, std_dev

    def bachelier(self) -> tuple[float, float]:
        (_, trigger, plain, cash, _), (value, std_dev) = self.parts, self._on_normal_sum(self.weights)
        return self.discount * value, 1e-9 * (abs(plain) * (std_dev + abs(self.mean) + abs(trigger)) + abs(cash))


def basket_routes(
    assets: Sequence[Asset], correlation: CorrelationMatrix, discounting: Discounting, normal: bool, terms: OptionTerms
) -> list[Route]:
    twin = _Twin(assets, correlation, discounting, terms)
    simulated = Route("simulation", lambda: twin.simulated(normal), is_own=True)
    if normal:
        return [Route("Bachelier's formula", twin.bachelier), simulated]
    if len(twin.days) != 1 or not 2 <= len(assets) <= 4 or not (twin.weights * twin.variances).all():
        return [Route("Choi", None, "it takes one fixing date, and is too slow beyond four legs"), simulated]
    doubt = first_doubt(
        (twin.variances.max() > 0.5, "unreliable at these vols"),
        (np.linalg.eigvalsh(twin.matrix)[0] < 0.03, "unreliable on a correlation that is nearly singular"),
    )
    return [Route("Choi", twin.choi, doubt), simulated]
