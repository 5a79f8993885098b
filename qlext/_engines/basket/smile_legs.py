"""Reads the smile of each of a basket's legs: in the market as it is, as a Greek moves it, and in scenarios."""

import functools
import math
from collections.abc import Sequence

import numpy as np

from qlext._bridge.observe import Kept, ProcessParts
from qlext._engines.basket.record import BasketRecord
from qlext._engines.basket.smile_record import LoneAverage, MeanSmile, OpenLeg
from qlext._market.average_smile import ContractStrip, average_smile
from qlext._market.dates import iso, today
from qlext._market.distribution import Marginals
from qlext._market.futures import FuturesCurve
from qlext._market.view import Market
from qlext.formulas._arrays import Array
from qlext.formulas._copula.sampling import SampledSmile


def open_legs(curves: Sequence[FuturesCurve], market: BasketRecord) -> list[OpenLeg]:
    found, contracts, of_leg = [], market.contracts, market.contracts.leg.tolist()
    for number in dict.fromkeys(of_leg):
        start = of_leg.index(number)
        own = slice(start, start + of_leg.count(number))
        fixings, first, last = sum(map(len, contracts.days[own])), contracts.days[start][0], contracts.days[own][-1][-1]
        if unit := market.units.item(start):
            name = _name(curves[number].name, first, last)
            found.append(OpenLeg(number, name, own, fixings, unit * fixings, day=first if first == last else None))
    return found


@functools.lru_cache(maxsize=256)
def _name(argument: str, first: int, last: int) -> str:
    when = iso(first) if first == last else f"the average from {iso(first)} to {iso(last)}"
    return f"{argument}'s smile for {when}"


class SmileReader:
    """One leg's futures curve. It keeps each schedule's smile until one of the processes notifies.

    Each ``market`` is the lognormal engine's record, which has the forwards and the deviations there.
    """

    def __init__(self, curve: FuturesCurve) -> None:
        self._sources = [Marginals(asset) for asset in curve.assets]
        self._kept = Kept(*(ProcessParts.of(asset.process) for asset in curve.assets))
        self.kept = [self._kept, *(source.kept for source in self._sources)]

    def _observed(self, market: BasketRecord, leg: OpenLeg) -> list[Marginals]:
        return [self._sources[position] for position in market.contracts.position[leg.contracts]]

    def _is_certain(self, market: BasketRecord, leg: OpenLeg, day: int) -> bool:
        return day <= max(today(), self._observed(market, leg)[0].asset.surface.reference_day())

    def _forward(self, market: BasketRecord, leg: OpenLeg) -> float:
        return float((market.table.counts[leg.contracts] * market.forwards[leg.contracts]).sum()) / leg.fixings

    def of_average(
        self, market: BasketRecord, leg: OpenLeg, vol_shifts: Array, years: float = 0.0, fineness: float = 1.0
    ) -> MeanSmile:
        """``vol_shifts`` are contracts x days, and ``years`` is added to each time to expiry."""
        table, own, strips = market.table, leg.contracts, []
        for row, source in enumerate(self._observed(market, leg), own.start):
            # Other contracts' days matter only for the covariance with them.
            columns = np.flatnonzero(table.counts[row]) if own.stop == own.start + 1 else slice(table.spans[row])
            strip = ContractStrip(
                source=source,
                days=table.days[columns],
                counts=table.counts[row, columns],
                forwards=market.forwards[row, columns],
                std_devs=market.std_devs[row, columns],
                vol_shifts=vol_shifts[row, columns],
                years=years,
            )
            strips.append(strip)
        return MeanSmile(average_smile(strips, market.contracts.decay[own, own], fineness), self._forward(market, leg))

    def _to_price(self, market: BasketRecord, leg: OpenLeg, vol_shifts: Array) -> MeanSmile:
        """`of_average`, with what spares a further strike its own lognormal price."""
        found, is_alone = self.of_average(market, leg, vol_shifts), leg.contracts == slice(0, len(market.units))
        return MeanSmile(found.smile, found.forward, LoneAverage(market, leg) if is_alone else None)

    def _read(self, market: BasketRecord, leg: OpenLeg) -> MeanSmile:
        if leg.day is None:
            return self._to_price(market, leg, np.zeros_like(market.forwards))
        forward = self._forward(market, leg)
        if self._is_certain(market, leg, leg.day):
            return MeanSmile(SampledSmile.certain(forward), forward)
        return MeanSmile(self._observed(market, leg)[0].smile(leg.day, forward), forward)

    def live(self, market: BasketRecord, leg: OpenLeg) -> MeanSmile:
        own, sources = leg.contracts, self._observed(market, leg)
        spot_checks = [
            source.asset.surface.spot_check(days[-1], forward)
            for source, days, forward in zip(
                sources, market.contracts.days[own], market.forwards[own, -1].tolist(), strict=True
            )
        ]
        key = market.contracts.days[own], market.table.days.tobytes(), len(market.units)
        reading = market.forwards[own].tobytes(), market.std_devs[own].tobytes(), spot_checks
        return self._kept.get(key, reading, lambda: self._read(market, leg))

    def moved(self, base: MeanSmile, market: BasketRecord, leg: OpenLeg, vol_shifts: Array, years: float) -> MeanSmile:
        """The smile after a small move from ``base``, which ``market`` has made already."""
        if leg.day is None:
            return self.of_average(market, leg, vol_shifts, years)
        smile, (source,) = base.smile, self._observed(market, leg)
        if not self._is_certain(market, leg, leg.day):
            smile = source.at_other_time(leg.day, base.forward, years).smile if years else smile
            shift = vol_shifts.item(leg.contracts.start, market.table.spans[leg.contracts.start] - 1)
            smile = smile.shifted(shift * math.sqrt(source.asset.surface.time(leg.day)))
        return MeanSmile(smile, self._forward(market, leg))

    def shocked(self, shocks: Market, markets: Sequence[BasketRecord], leg: OpenLeg) -> list[MeanSmile]:
        """A smile for each scenario's market. Those that don't differ in this leg share one."""
        first, own = markets[0], leg.contracts
        sources, shifts = self._observed(first, leg), np.zeros((len(markets), len(first.forwards), 1))
        for row, source in enumerate(sources, own.start):
            shifts[:, row] = shocks.shift("vol", source.asset.surface.handle)
        forwards = [self._forward(market, leg) for market in markets]
        if leg.day is not None and not self._is_certain(first, leg, leg.day):
            spanning, changes = sources[0].shocked(shocks, leg.day, np.array(forwards))
        else:
            for row, source in enumerate(sources, own.start):
                last = first.contracts.days[row][-1]
                if shifts[:, row].min() < 0.0 and last > max(today(), source.asset.surface.reference_day()):
                    source.shocked(shocks, last, np.array(forwards))  # reports a shock that makes a wing's vol negative

        def read(scenario: int) -> MeanSmile:
            market = markets[scenario]
            if leg.day is None:
                return self._to_price(market, leg, np.broadcast_to(shifts[scenario], market.forwards.shape))
            if self._is_certain(first, leg, leg.day):
                return self._read(market, leg)
            return MeanSmile(spanning.shifted(changes.item(scenario)), forwards[scenario])

        keys = [
            (market.forwards[own].tobytes(), shift[own].tobytes())
            for market, shift in zip(markets, shifts, strict=True)
        ]
        distinct = {key: scenario for scenario, key in enumerate(keys)}
        smiles = {key: read(scenario) for key, scenario in distinct.items()}
        return [smiles[key] for key in keys]
