"""Lognormal spreads as columns, with each market reading made once and gathered by index.

A trade whose market can't be read comes back as unpriced. The book then asks that trade itself, which gives
the proper error.
"""

import functools
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import numpy as np

from qlext._engines.base import Job
from qlext._engines.lognormal import follow_smiles
from qlext._engines.spread import LEG_PAIRS, market_greeks, unweighted, vol_greeks
from qlext._market.asset import Asset, Carry, VolRisk
from qlext._market.shocks import Shocks
from qlext._market.sources import Correlation
from qlext.formulas._arrays import Array, fill
from qlext.formulas._kernels import entries


class _Table:
    """The distinct things that the trades read, and which one each trade uses."""

    def __init__(self, keyed: Sequence[tuple[Hashable, tuple[Any, ...]]]) -> None:
        slots: dict[Hashable, int] = {}
        self.index = np.array([slots.setdefault(key, len(slots)) for key, _ in keyed])
        self._arguments = list(dict(keyed).values())

    def read(self, rows: Any, read: Callable[..., Any], *shape: int) -> tuple[Array, Array]:
        """``read(*arguments)`` for the entries that ``rows`` use, NaN where it fails; and each row's entry."""
        index = self.index[rows]
        used = np.zeros(len(self._arguments), bool)
        used[index] = True
        table = np.full((used.sum(), *shape), np.nan)
        for place, slot in enumerate(np.flatnonzero(used).tolist()):
            try:
                table[place] = read(*self._arguments[slot])
            except ValueError:
                continue
        return table, (used.cumsum() - 1)[index]

    def gather(self, rows: Any, read: Callable[..., Any], *shape: int) -> Array:
        table, index = self.read(rows, read, *shape)
        return table.T.take(index, axis=-1)


def _block_values(method: int, contract: Array, tables: Sequence[tuple[Array, Array]], offset: Array) -> Array:
    side, strike, long, short, plain, cash = contract[:, :, None]
    first, second, discount, rho = (table[index] for table, index in tables)
    market = long * first[:, 0], short * second[:, 0], first[:, 1], second[:, 1], (rho + offset[:, None]).clip(-1, 1)
    return discount * fill(entries.fill_values, method, (side, strike, *market, plain, cash), 1)[0]


class SpreadBatch:
    def __init__(self, method: int, trades: Sequence[tuple[int, Any]]) -> None:
        """``trades`` holds each instrument with its place in the book."""
        self._method = method
        self.places = np.array([place for place, _ in trades])
        contract, long_legs, short_legs, discounts, correlations, expiries = [], [], [], [], [], []
        for _, instrument in trades:
            engine, terms = instrument._attachment.engine, instrument._attachment.terms
            day, (side, strike, plain, cash, moving) = terms._day, terms._parts
            long, short, *weights = terms._orientation
            correlation, discounting = engine._correlation, engine._discounting
            own = 0.0 if correlation.quote else correlation.constant
            contract.append((side, strike, *weights, plain, cash, moving, long, own, terms._weights_are_relative))
            long_legs.append(((engine._assets[long], day),) * 2)
            short_legs.append(((engine._assets[short], day),) * 2)
            discounts.append(((*discounting.inputs, day), (discounting, day)))
            correlations.append((correlation.quote, (correlation,)))
            expiries.append((day, (instrument,)))
        columns = np.array(contract, float).T.copy()
        self._contract, (self._moving, self._swapped, self._own_rho, self._relative) = columns[:6], columns[6:]
        self._legs = _Table(long_legs), _Table(short_legs)
        self._discounts, self._correlations, self._expiries = _Table(discounts), _Table(correlations), _Table(expiries)

    def _live(self) -> tuple[Array, Array]:
        """The rows that haven't expired, and the book's places of those that have."""
        expired = self._expiries.gather(slice(None), lambda instrument: instrument.isExpired()) > 0.0
        return np.flatnonzero(~expired), self.places[expired]

    def _market(self, rows: Array) -> tuple[Array, list[Array], Array]:
        """The rows that can be priced, their kernel arguments, and their discount factors."""
        pick = slice(None) if len(rows) == len(self.places) else rows
        (f1, s1), (f2, s2) = (legs.gather(pick, Asset.lognormal, 2) for legs in self._legs)
        discount = self._discounts.gather(pick, lambda discounting, day: discounting.curve().discount(day))
        rho = self._correlations.gather(pick, lambda c: c.value() if c.quote else 0.0) + self._own_rho[pick]
        side, strike, long, short, plain, cash = self._contract[:, pick]
        columns = [side, strike, long * f1, short * f2, s1, s2, rho, plain, cash]
        good = np.isfinite(f1 + f2 + discount + rho)
        if good.all():
            return rows, columns, discount
        return rows[good], [column[good] for column in columns], discount[good]

    def fill_values(self, values: Array) -> None:
        live, expired = self._live()
        values[expired] = 0.0
        rows, columns, discount = self._market(live)
        values[self.places[rows]] = discount * fill(entries.fill_values, self._method, columns, 1)[0]

    def fill_risk(self, risk: dict[str, Array]) -> None:
        live, expired = self._live()
        rows, columns, discount = self._market(live)
        side, strike, f1, f2, s1, s2, rho, plain, cash = columns
        carry1, carry2 = (Carry(*legs.gather(rows, Asset.carry, 5)) for legs in self._legs)
        vols1, vols2 = (VolRisk(*legs.gather(rows, Asset.vol_risk, 4)) for legs in self._legs)
        rate, time = self._discounts.gather(rows, lambda discounting, day: discounting.curve().rate_and_time(day), 2)

        def derivatives_at(s1: Array, s2: Array) -> Sequence[Array]:
            found = fill(entries.fill_derivatives, self._method, (side, strike, f1, f2, s1, s2, rho, plain, cash), 9)
            return unweighted(list(found), *self._contract[2:4, rows])

        skewed = bool(np.any(vols1[2:]) or np.any(vols2[2:]))
        derivatives, ageing, vols = follow_smiles(derivatives_at, s1, s2, vols1, vols2, skewed)
        value = fill(entries.fill_values, self._method, columns, 1)[0]
        greeks = market_greeks(value, derivatives, ageing, carry1, carry2, discount, rate, time)
        greeks.update(vol_greeks(discount, *vols))
        if (moving := self._moving[rows]).any():
            paid = fill(entries.fill_values, self._method, (*columns[:7], 0.0, moving), 1)[0]
            greeks["strikeSensitivity"] += discount * paid
        swapped = self._swapped[rows] > 0.0
        for one, other in LEG_PAIRS:
            greeks[one], greeks[other] = np.where(swapped, (greeks[other], greeks[one]), (greeks[one], greeks[other]))
        good = np.isfinite(sum(greeks.values()))
        greeks["strikeSensitivity"][self._relative[rows] > 0.0] = np.nan
        for name, column in {"NPV": discount * value, **greeks}.items():
            risk[name][self.places[rows[good]]] = column[good]
            risk[name][expired] = 0.0

    def jobs(self, shocks: Shocks, size: int) -> Iterator[tuple[Array, Job | None]]:
        """Blocks of at most ``size`` trades, by place. A block with no job must be done trade by trade."""
        live, expired = self._live()
        for start in range(0, len(expired), size):
            yield expired[start : start + size], np.zeros((len(expired[start : start + size]), shocks.count))

        def rho(correlation: Correlation) -> Array:
            return shocks.correlation(correlation) if correlation.quote else shocks.of("correlation", None)

        live = live[np.lexsort([legs.index[live] for legs in self._legs])]  # so that a block has few readings
        for start in range(0, len(live), size):
            rows = live[start : start + size]
            tables = [
                *(legs.read(rows, shocks.lognormal, 2, shocks.count) for legs in self._legs),
                self._discounts.read(rows, lambda which, day: shocks.discount(which.curve(), day), shocks.count),
                self._correlations.read(rows, rho, shocks.count),
            ]
            good = np.all(
                [np.isfinite(table.reshape(len(table), -1)).all(axis=1)[index] for table, index in tables], axis=0
            )
            moves, index = tables[-1]
            for extreme in (moves.min(axis=1), moves.max(axis=1)):
                good &= abs(extreme[index] + self._own_rho[rows]) <= 1.0 + 1e-15
            if not good.all():
                yield self.places[rows[~good]], None
            if good.any():
                rows, tables = rows[good], [(table, index[good]) for table, index in tables]
                job = functools.partial(
                    _block_values, self._method, self._contract[:, rows], tables, self._own_rho[rows]
                )
                yield self.places[rows], job
