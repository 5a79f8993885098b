"""A smile basket's Greeks, by small moves of the market with each smile fixed in strike.

The moved smiles are read as they are needed. The lognormal engine's price, which the correction needs, follows that
engine's own Greeks, so that its rule's error is never differenced.
"""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from qlext._engines.basket.named_greeks import NamedGreeks, named_greeks
from qlext._engines.basket.record import BasketRisk
from qlext._engines.basket.smile_legs import SmileReader
from qlext._engines.basket.smile_record import MeanSmile, OpenLeg, SmileBasket, moments
from qlext._engines.pricer import Record
from qlext._market.sources import Settlement
from qlext.formulas import _differences
from qlext.formulas._arrays import Array, Numbers
from qlext.formulas._copula.basket import UnitPrices

# The steps were chosen by experiment, and the tests against real moves hold them. The first are shares of a width.
_SPOT_STEP, _VOL_STEP, _RATE_STEP, _STRIKE_STEP = 0.025, 0.01, 0.005, 0.002
_ON_NODES = 3.0  # times those steps, which must then span many of the nodes' corners
_ROW_STEP = 1e-3  # so small that a move on some days alone leaves the variance rising
_TIME_STEP, _MOST_OF_FIRST_TIME = 2e-3, 0.2  # of the time to the last fixing, and to the first
_MIN_WIDTH, _MAX_WIDTH = 1e-4, 0.3  # what counts as a width, as a share of a leg's forward
_GROUPS = 12  # a leg's fixings are moved in about so many groups, and each contract's apart from the others'

MovedSmiles = dict[tuple[object, ...], MeanSmile]


class _Move(NamedTuple):
    """Changes in the market. The first two are contracts x days."""

    forwards: Numbers = 0.0
    vols: Numbers = 0.0
    years: float = 0.0  # in each time to expiry
    correlation: Numbers = 0.0  # legs x legs
    strike: float = 0.0


class SmileBasketRisk:
    """For one trade, whose ``record.lognormal`` must have been read with ``risk``. The caller silences numpy.

    The moves don't depend on the payoff, so options on one sum may share their ``moved_smiles``.
    """

    def __init__(self, record: SmileBasket, readers: Sequence[SmileReader], moved_smiles: MovedSmiles) -> None:
        assert record.lognormal.risk is not None
        self._record, self._readers, self._market = record, readers, record.lognormal
        self._strips, self._settlement = record.lognormal.risk
        flat = moments(self._market, record.legs)
        copula = record.copula(flat)
        self._option = record.option(copula)
        self._width = self._market.width()
        self._relative_widths = {}  # the change in a leg's logarithm over which the value bends
        for leg, own in zip(record.legs, flat.legs, strict=True):
            width = min(self._width / abs(leg.weight * own.forward), _MAX_WIDTH, 2.0 * own.width or _MAX_WIDTH)
            self._relative_widths[leg.number] = max(width, _MIN_WIDTH) * (
                _ON_NODES if copula.nodes is not None else 1.0
            )
        self._gross = sum(abs(leg.weight) * own.forward for leg, own in zip(record.legs, flat.legs, strict=True))

        kinds = (False, True) if self._market.parts.cash or self._market.parts.cash_per_strike else (False,)
        undiscounted = BasketRisk(self._strips, Settlement(0.0, 0.0))
        self._units = [dataclasses.replace(record.lognormal_unit(kind), risk=undiscounted) for kind in kinds]
        self._units = self._units if record.needs_correction(copula) else []
        self._lognormal = [unit.greeks() for unit in self._units]
        self._smiles = moved_smiles
        self._base = self._prices(_Move(), lambda greeks: 0.0)
        self._centre = self._payoff(self._base)

    def _payoff(self, prices: UnitPrices) -> float:
        return self._market.parts.plain * prices.plain + self._market.parts.cash * prices.digital

    def _prices(self, move: _Move, lognormal_change: Callable[[NamedGreeks], float]) -> UnitPrices:
        """``lognormal_change`` gives what the move does to a lognormal price, from its Greeks."""
        base, strips = self._market, self._strips
        forwards, vols = (np.broadcast_to(change, base.forwards.shape) for change in (move.forwards, move.vols))
        along_smile = forwards * (strips.per_forward + 0.5 * forwards * strips.per_forward2)
        market = dataclasses.replace(
            base,
            parts=base.parts._replace(trigger=base.parts.trigger + move.strike),
            forwards=base.forwards + forwards,
            std_devs=np.maximum(
                base.std_devs + along_smile + vols * strips.per_vol + move.years * strips.per_year, 0.0
            ),
            correlation=base.correlation + move.correlation,
        )
        smiles = []
        for leg, smile in zip(self._record.legs, self._record.smiles, strict=True):
            if move.years or forwards[leg.contracts].any() or vols[leg.contracts].any():
                key = leg.number, forwards[leg.contracts].tobytes(), vols[leg.contracts].tobytes(), move.years
                if key not in self._smiles:
                    self._smiles[key] = self._readers[leg.number].moved(smile, market, leg, vols, move.years)
                smile = self._smiles[key]
            smiles.append(smile)
        moved = dataclasses.replace(self._record, lognormal=market, smiles=smiles)
        found = [greeks["NPV"] + lognormal_change(greeks) for greeks in self._lognormal]
        lognormal = UnitPrices(found[0], digital=sum(found[1:])) if found else None
        return moved.unit_prices(self._option, moments(market, moved.legs), lognormal)

    def _along(self, move: Callable[[float], _Move], slope: Callable[[NamedGreeks], float]) -> Callable[[float], float]:
        """The undiscounted value after a move of any size, where ``slope`` picks the lognormal Greek for it."""
        return lambda size: self._payoff(self._prices(move(size), lambda greeks: size * slope(greeks)))

    def _central(self, value: Callable[[float], float], step: float) -> float:
        return (value(step) - value(-step)) / (2.0 * step)

    def _upward(self, value: Callable[[float], float], step: float) -> float:
        """For a vol, which may be 0."""
        return (4.0 * value(step) - 3.0 * self._centre - value(2.0 * step)) / (2.0 * step)

    def _in_leg(self, leg: OpenLeg) -> Array:
        return self._market.contracts.in_leg[leg.number][:, None]

    def _spot_step(self, leg: OpenLeg, share: float) -> float:
        counts = self._market.table.counts[leg.contracts]
        spot = (counts * self._market.forwards[leg.contracts]).sum() / (
            counts * self._strips.growth[leg.contracts]
        ).sum()
        return float(share * self._relative_widths[leg.number] * spot)

    def _vol_step(self, leg: OpenLeg, share: float) -> float:
        return share * self._relative_widths[leg.number] / (float(self._strips.per_vol[leg.contracts].max()) or 1.0)

    def _at_spots(self, changes: Array) -> float:
        """The undiscounted value after a change in each leg's spot, less that before."""

        def lognormal_change(greeks: NamedGreeks) -> float:
            return changes @ (greeks["deltas"] + 0.5 * greeks["gammas"] @ changes)

        forwards = changes[self._market.contracts.leg, None] * self._strips.growth
        return self._payoff(self._prices(_Move(forwards=forwards), lognormal_change)) - self._centre

    def _along_spots(self, *legs: OpenLeg) -> tuple[float, float]:
        """The first two derivatives as these legs' spots move together, per step."""
        steps = np.zeros(len(self._market.correlation))
        steps[[leg.number for leg in legs]] = [self._spot_step(leg, _SPOT_STEP) for leg in legs]
        found = _differences.derivatives_along(lambda multiple: self._at_spots(multiple * steps), 0.0, 1.0)
        return found.first, found.second

    def _deltas_and_own_gammas(self) -> Array:
        found = np.zeros((2, len(self._market.correlation)))
        for leg in self._record.legs:
            step, (first, second) = self._spot_step(leg, _SPOT_STEP), self._along_spots(leg)
            found[:, leg.number] = first / step, second / step**2
        return found

    def _gammas(self, own: Array) -> Array:
        gammas = np.diag(own)
        for one, other in itertools.combinations(self._record.legs, 2):
            step, other_step = self._spot_step(one, _SPOT_STEP), self._spot_step(other, _SPOT_STEP)
            apart = own[one.number] * step**2 + own[other.number] * other_step**2
            cross = (self._along_spots(one, other)[1] - apart) / (2.0 * step * other_step)
            gammas[one.number, other.number] = gammas[other.number, one.number] = cross
        return gammas

    def _vega(self, leg: OpenLeg) -> float:
        value = self._along(lambda x: _Move(vols=x * self._in_leg(leg)), lambda greeks: greeks["vegas"][leg.number])
        return self._upward(value, self._vol_step(leg, _VOL_STEP))

    def _vegas(self) -> Array:
        vegas = np.zeros(len(self._market.correlation))
        vegas[[leg.number for leg in self._record.legs]] = list(map(self._vega, self._record.legs))
        return vegas

    def _per_correlation(self, one: int, other: int) -> float:
        pair, now = np.zeros_like(self._market.correlation), self._market.correlation.item(one, other)
        pair[one, other] = pair[other, one] = 1.0
        value = self._along(
            lambda x: _Move(correlation=x * pair), lambda greeks: greeks["correlationSensitivities"][one, other]
        )
        return _differences.correlation_slope(lambda correlation: value(correlation - now), now)

    def _per_rate(self, name: str, times: Array) -> float:
        if not times.any():
            return 0.0
        value = self._along(lambda x: _Move(self._market.forwards * np.expm1(x * times)), lambda greeks: greeks[name])
        return self._central(value, _RATE_STEP * min(self._relative_widths.values()) / abs(times).max())

    def _per_year(self) -> float:
        """The derivative in the time to every fixing."""

        def move(years: float) -> _Move:
            return _Move(forwards=self._market.forwards * np.expm1(years * self._strips.drift), years=years)

        times = self._strips.per_vol[self._strips.per_vol > 0.0] ** 2
        step = min(_TIME_STEP * times.max(), _MOST_OF_FIRST_TIME * times.min())
        return self._central(self._along(move, lambda greeks: -greeks["theta"]), step)

    def _per_strike(self) -> float:
        value = self._along(lambda x: _Move(strike=x), lambda greeks: greeks["strikeSensitivity"])
        step = _STRIKE_STEP * max(self._width, _MIN_WIDTH * self._gross)
        return self._central(value, step) + self._market.parts.cash_per_strike * self._base.digital

    def greeks(self) -> NamedGreeks:
        discount, settlement = self._market.discount, self._settlement
        present, correlations = discount * self._centre, np.zeros_like(self._market.correlation)
        for one, other in itertools.combinations([leg.number for leg in self._record.legs], 2):
            correlations[one, other] = correlations[other, one] = discount * self._per_correlation(one, other)
        per_spot, own_gammas = self._deltas_and_own_gammas()
        return named_greeks(
            value=present,
            deltas=discount * per_spot,
            gammas=discount * self._gammas(own_gammas),
            vegas=discount * self._vegas(),
            per_correlation=correlations,
            theta=settlement.rate * present - discount * self._per_year(),
            rho=discount * self._per_rate("rho", self._strips.rate_time) - settlement.time * present,
            dividend_rho=discount * self._per_rate("dividendRho", -self._strips.dividend_time),
            per_strike=discount * self._per_strike(),
        )

    def _of_group(self, leg: OpenLeg, cells: Array, rows: Array) -> tuple[float, float]:
        """The delta and the vega of some of a contract's days, which are those ``cells`` and those ``rows``."""

        def total(name: str) -> Callable[[NamedGreeks], float]:
            return lambda greeks: sum(greeks["fixings"][row][name] for row in rows)

        by_spot = self._along(lambda x: _Move(forwards=x * cells * self._strips.growth), total("delta"))
        by_vol = self._along(lambda x: _Move(vols=x * cells), total("vega"))
        delta = self._central(by_spot, self._spot_step(leg, _ROW_STEP))
        return delta, self._upward(by_vol, self._vol_step(leg, 0.1 * _ROW_STEP))

    def fixings(self) -> list[NamedGreeks]:
        """The lognormal engine's rows, with what the smiles add.

        That is found for each group of a contract's fixings, and shared among them by their part in the leg's forward
        or its variance. What the groups miss of their leg's Greek is shared in the same way, so the rows add up.
        """
        market, rows = self._market, self._market.fixings()
        for greeks, unit in zip(self._lognormal, self._units, strict=True):
            greeks["fixings"] = unit.fixings()
        contract_of, column_of = np.nonzero(market.table.counts)  # for each row
        risks = np.array([[row["delta"], row["vega"]] for row in rows])
        totals = market.discount * np.array([self._deltas_and_own_gammas()[0], self._vegas()]).T

        def settle(own: Array, total: Array, shares: Array) -> None:
            shares = shares[own] + 1e-300
            risks[own] += (total - risks[own].sum(axis=0)) * shares / shares.sum(axis=0)

        for leg in self._record.legs:
            amounts = self._in_leg(leg) * market.table.counts * market.forwards
            later = np.cumsum(amounts.sum(axis=0)[::-1])[::-1] - 0.5 * amounts
            in_variance = amounts * later * self._strips.per_vol**2
            shares = np.array([amounts[contract_of, column_of], in_variance[contract_of, column_of]]).T
            contracts = range(leg.contracts.start, leg.contracts.stop)
            for contract in contracts if leg.day is None else ():
                own, start = np.flatnonzero(contract_of == contract), 0
                for group in np.array_split(own, min(len(own), max(_GROUPS // len(contracts), 1))):
                    cells, end = np.zeros_like(amounts), column_of[group[-1]] + 1
                    cells[contract, start:end], start = 1.0, end
                    settle(group, market.discount * np.array(self._of_group(leg, cells, group)), shares)
            settle(np.flatnonzero(market.contracts.leg[contract_of] == leg.number), totals[leg.number], shares)
        return [row | {"delta": delta, "vega": vega} for row, (delta, vega) in zip(rows, risks.tolist(), strict=True)]


@dataclasses.dataclass(slots=True)
class SmileBasketGreeks(Record):
    """Unlike other records, it reads the surfaces as it works."""

    is_shipped = False

    record: SmileBasket
    readers: Sequence[SmileReader]

    def value(self) -> Numbers:
        return self.record.value()

    def greeks(self) -> NamedGreeks:
        with np.errstate(all="ignore"):
            if self.record.is_certain():
                return self.record.lognormal.greeks()
            if not self.record.lognormal.is_stack:
                return SmileBasketRisk(self.record, self.readers, {}).greeks()
            moved_smiles: MovedSmiles = {}
            found = [SmileBasketRisk(trade, self.readers, moved_smiles).greeks() for trade in self.record.by_trade()]
        return {name: np.array([own[name] for own in found]) for name in found[0]}
