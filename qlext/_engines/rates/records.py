"""Coupons made of options on tilted rates, as plain numbers."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from qlext._engines.pricer import Record
from qlext._errors import report_arbitrage
from qlext._instruments.rate_terms import FixingOptions
from qlext._market.dates import iso
from qlext._market.smile import SmilePoint, arbitrage_at
from qlext.formulas._arrays import Array, Numbers, any_of
from qlext.formulas._convexity import BlackInputs, tail_value, unadjusted_amounts
from qlext.formulas._copula.rates import CopulaSpread, RateMarginals, marginals
from qlext.formulas._skew import SmileOption

_LISTED = 5  # findings in a warning
_MATERIAL = 1e-4  # a repair matters if it moves an option by this much of the forward, or of its deviation
GREEK_COLUMNS = {
    "NPV": "value",
    "skewSensitivity": "skew_sensitivity",
    "correlationSensitivity": "correlation_sensitivity",
    **{name: name for name in ("delta", "gamma", "vega", "delta1", "delta2", "vega1", "vega2")},
}


@dataclasses.dataclass(slots=True)
class RateCoupons(Record):
    """``vol_shift`` is added to every vol: a number, or a column with a row for each scenario."""

    is_shipped = False

    positions: list[int]  # in the leg
    annuity: Array  # each coupon's accrued amount, discounted
    discount: Array
    certain: Array
    rows: FixingOptions
    policy: str
    vol_shift: Numbers

    def _scenario_paid(self, scenario: int) -> Array:
        """Each row's expected payment, per unit accrued. Scenario 0 applies the policy on arbitrage."""
        raise NotImplementedError

    def _risk_by_row(self) -> dict[str, Array]:
        raise NotImplementedError

    def readings(self) -> dict[str, Array]:
        """By row: ``paid``, the ``probability`` of exercise, and whatever else is worth showing."""
        raise NotImplementedError

    def by_coupon(self, by_row: Array) -> Array:
        return self.annuity * np.bincount(self.rows.coupon, by_row, len(self.annuity))

    def value(self) -> Numbers:
        with np.errstate(all="ignore"):
            totals = [self.by_coupon(self._scenario_paid(i)).sum() for i in range(np.size(self.vol_shift))]
        return self.annuity @ self.certain + (np.array(totals)[:, None] if np.ndim(self.vol_shift) else totals[0])

    def columns(self) -> dict[str, Array]:
        """By coupon."""
        with np.errstate(all="ignore"):
            found = {name: self.by_coupon(column) for name, column in self._risk_by_row().items()}
        return found | {"value": found["value"] + self.annuity * self.certain}

    def greeks(self) -> dict[str, Numbers]:
        columns = self.columns()
        return {name: float(columns[column].sum()) for name, column in GREEK_COLUMNS.items() if column in columns}

    def _report(self, findings: list[str], remedy: str) -> None:
        more = f"; and {len(findings) - _LISTED} more" if len(findings) > _LISTED else ""
        finding = f"the smile holds arbitrage at {len(findings)} of the fixings: {'; '.join(findings[:_LISTED])}{more}"
        report_arbitrage(self.policy, finding, remedy)


class TailQuadrature(NamedTuple):
    """The smile from the strike outward, for those ``rows`` that have plain options and have yet to fix."""

    rows: Array
    nodes: Array
    weights: Array
    vols: Array


class AdjustedRates(NamedTuple):
    """An entry for each row. Once fixed, ``root_time`` and the tilt are 0."""

    forward: Array
    adjustment: Array
    adjustment_slope: Array  # in the forward
    root_time: Array
    normal: bool
    shift: Array


@dataclasses.dataclass(slots=True)
class SingleRateCoupons(RateCoupons):
    rate: AdjustedRates
    point: SmilePoint
    tails: TailQuadrature | None

    def _option(self, move: Numbers = 0.0, vol: Numbers = 0.0, slope: float = 0.0) -> SmileOption:
        rows, rate, point = self.rows, self.rate, self.point
        forward = np.where(abs(rate.forward - rows.strike) <= rows.tie, rows.strike, rate.forward) + move
        market = forward, np.maximum(point.vol + vol, 0.0) * rate.root_time, (point.slope + slope) * rate.root_time
        kind = {"normal": rate.normal, "shift": rate.shift, "clip": self.policy == "clip", "inclusive": rows.inclusive}
        return SmileOption(rows.side, rows.strike, *market, **kind)  # type: ignore[arg-type]

    def amounts(self, plain: Numbers, cash: Numbers, move: Numbers = 0.0) -> tuple[Array, Array]:
        rows, rate = self.rows, self.rate
        return unadjusted_amounts(
            rows.side, rows.strike, rate.forward + move, rate.adjustment + move * rate.adjustment_slope, plain, cash
        )

    def paid(self, move: Numbers = 0.0, vol: Numbers = 0.0, slope: float = 0.0) -> Array:
        """With each forward moved, and each smile raised and turned about its strike."""
        rows, rate = self.rows, self.rate
        plain, cash = self.amounts(rows.plain, rows.cash, move)
        paid = self._option(move, vol, slope).value(plain, cash)
        if self.tails is not None:
            own, nodes, weights, vols = self.tails
            moved, raised = (np.broadcast_to(x, rows.strike.shape)[own] for x in (move, vol))
            std_devs = np.maximum(vols + raised[:, None], 0.0) * rate.root_time[own, None]
            scale = BlackInputs(rate.forward[own] + moved, std_devs, rate.normal, rate.shift[own])
            adjustment = rate.adjustment[own] + moved * rate.adjustment_slope[own]
            tail = tail_value(
                rows.side[own], rows.strike[own], adjustment, scale, nodes, weights, rate.forward[own], moved
            )
            paid[own] += rows.plain[own] * tail
        return paid

    def tail_outside(self, row: int, low: float, high: float) -> float:
        """What one plain option gains from the options beyond those strikes."""
        if self.tails is None or row not in self.tails.rows:
            return 0.0
        at, rate = int(self.tails.rows.searchsorted(row)), self.rate
        _, nodes, weights, vols = (table[at] for table in self.tails)
        outward, std_devs = np.where(nodes > high, 1.0, -1.0), vols * rate.root_time[row]
        options = SmileOption(outward, nodes, rate.forward[row], std_devs, normal=rate.normal, shift=rate.shift[row])
        return float(
            2.0
            * self.rows.side[row]
            * rate.adjustment[row]
            * (options.plain * weights)
            @ ((nodes < low) | (nodes > high))
        )

    def is_broken(self, vol: float = 0.0) -> Array:
        return (self._option(vol=vol).is_arbitrage | self.point.collapsed) & (self.rows.cash != 0.0)

    def _scenario_paid(self, scenario: int) -> Array:
        vol, rows = np.ravel(self.vol_shift)[scenario], self.rows
        if (self.policy == "raise" or not scenario) and any_of(broken := self.is_broken(vol)):
            chance, collapsed = self._option(vol=vol).implied, self.point.collapsed
            findings = [
                f"leg[{self.positions[rows.coupon[i]]}], "
                + arbitrage_at(rows.strike[i], rows.fixing.item(i), chance[i], collapsed[i])
                for i in np.flatnonzero(broken).tolist()
            ]
            self._report(findings, "keep each probability within [0, 1]")
        return self.paid(vol=vol)

    def deviations(self) -> Array:
        """Roughly each rate's standard deviation, where it is uncertain."""
        rate = self.rate
        return self.point.vol * rate.root_time * (1.0 if rate.normal else rate.forward + rate.shift)

    def _risk_by_row(self) -> dict[str, Array]:
        deviations, centre = self.deviations(), self.paid()
        step = np.where(deviations > 0.0, 1e-3 * deviations, 1e-7 * (self.rate.root_time > 0.0))
        up, down, raised = self.paid(step), self.paid(-step), 1e-4 * self.point.vol
        vega = self.paid(vol=raised) - self.paid(vol=-raised)
        return {
            "value": centre,
            "delta": np.where(step > 0.0, (up - down) / (2.0 * step), 0.0),
            "gamma": np.where(deviations > 0.0, (up + down - 2.0 * centre) / step**2, 0.0),
            "vega": np.where(raised > 0.0, vega / (2.0 * raised), 0.0),
            "skew_sensitivity": (self.paid(slope=1e-6) - self.paid(slope=-1e-6)) / 2e-6,
        }

    def readings(self) -> dict[str, Array]:
        rate, point = self.rate, self.point
        with np.errstate(all="ignore"):
            option, paid = self._option(), self.paid()
            plain, cash = self.amounts(0.0, 1.0)
            skew = self.amounts(self.rows.plain, self.rows.cash)[1] * (option.digital - option.flat_digital)
            chance = plain * option.plain + cash * option.implied
        smile = {"time": rate.root_time**2, "volatility": point.vol, "slope": point.slope, "tilt": rate.adjustment}
        return {"paid": paid, "skew": skew, "probability": chance, "forward": rate.forward, **smile}


class SampledSmiles(NamedTuple):
    """One rate of a spread, with an entry or a row for each uncertain observation."""

    rate: AdjustedRates
    strikes: Array
    vols: Array
    at_the_money: Array
    bounds: Array

    def deviations(self) -> Array:
        rate = self.rate
        return self.at_the_money * rate.root_time * (1.0 if rate.normal else rate.forward + rate.shift)

    def marginals(self, move: Numbers = 0.0, vol: Numbers = 0.0) -> RateMarginals:
        rate = self.rate
        std_devs = np.maximum(self.vols + np.reshape(vol, (-1, 1)), 0.0) * rate.root_time[:, None]
        scale = BlackInputs(rate.forward + move, std_devs, rate.normal, rate.shift)
        return marginals(self.strikes, scale, rate.adjustment + move * rate.adjustment_slope, self.bounds)


@dataclasses.dataclass(slots=True)
class SpreadCoupons(RateCoupons):
    forward: Array  # of each row's spread
    observation: Array  # each row's, or -1 where it has fixed
    legs: tuple[SampledSmiles, SampledSmiles] | None
    gearings: Array  # a row for each observation
    correlation: Array  # an entry for each, and under shocks a row for each scenario

    def on_forwards(self) -> SmileOption:
        """Each row with no uncertainty, which is right for those that have fixed."""
        rows = self.rows
        forward = np.where(abs(self.forward - rows.strike) <= rows.tie, rows.strike, self.forward)
        return SmileOption(rows.side, rows.strike, forward, 0.0, normal=True, inclusive=rows.inclusive)

    def _paid(self, pair: list[RateMarginals], correlation: Array, plain: Array, cash: Array) -> Array:
        rows, paid = self.rows, self.on_forwards().value(plain, cash)
        for i, at in enumerate(self.observation.tolist()):
            if at >= 0:
                joined, side = (
                    CopulaSpread(pair[0], pair[1], at, self.gearings[at], correlation.item(at)),
                    rows.side.item(i),
                )
                digital = cash[i] and joined.digitals(side, rows.strike[i : i + 1]).item()
                paid[i] = cash[i] * digital + (plain[i] and plain[i] * joined.plain(side, rows.strike.item(i)))
        return paid

    def pair(self, vol: Numbers = 0.0) -> list[RateMarginals]:
        return [leg.marginals(vol=vol) for leg in self.legs or ()]

    def repairs(self, pair: list[RateMarginals]) -> list[str]:
        fixings = dict(zip(self.observation.tolist(), self.rows.fixing.tolist(), strict=True))
        return [
            f"the repair of swap rate {number} on {iso(fixings[at])} moves an option by {found.repair[at]:.2g}"
            for number, (leg, found) in enumerate(zip(self.legs or (), pair, strict=True), 1)
            for at in np.flatnonzero(
                found.repair > _MATERIAL * np.maximum(abs(leg.rate.forward), leg.deviations())
            ).tolist()
        ]

    def _scenario_paid(self, scenario: int) -> Array:
        pair = self.pair(np.ravel(self.vol_shift)[scenario])
        if self.policy != "clip" and (self.policy == "raise" or not scenario) and (findings := self.repairs(pair)):
            self._report(findings, "accept the repair")
        return self._paid(pair, np.atleast_2d(self.correlation)[scenario], self.rows.plain, self.rows.cash)

    def _risk_by_row(self) -> dict[str, Array]:
        def paid(pair: list[RateMarginals], correlation: Array = self.correlation) -> Array:
            return self._paid(pair, correlation, self.rows.plain, self.rows.cash)

        def per(step: Array, change: Array) -> Array:
            return np.where(self.observation >= 0, change / np.append(step, 1.0)[self.observation], 0.0)

        base, legs = self.pair(), self.legs or ()
        found: dict[str, Any] = {"value": paid(base)}
        found |= {
            name: np.zeros(len(self.forward)) for name in GREEK_COLUMNS.values() if name[:4] not in ("valu", "skew")
        }
        if not legs:
            return found
        room = np.maximum(1.0 - abs(self.correlation), 0.01)
        step = 0.05 * np.sqrt(room) * np.minimum(*(leg.deviations() for leg in legs))
        for number, leg in enumerate(legs):
            raised = 0.01 * leg.at_the_money
            moves = (step, 0.0), (-step, 0.0), (0.0, raised), (0.0, -raised)
            up, down, higher, lower = (
                paid([*base[:number], leg.marginals(*move), *base[number + 1 :]]) for move in moves
            )
            found[f"delta{number + 1}"], found[f"vega{number + 1}"] = (
                per(2.0 * step, up - down),
                per(2.0 * raised, higher - lower),
            )
        up, down = (paid([leg.marginals(sign * 4.0 * step) for leg in legs]) for sign in (1.0, -1.0))
        high, low = ((self.correlation + sign * 0.02 * room).clip(-1.0, 1.0) for sign in (1.0, -1.0))
        return found | {
            "delta": found["delta1"] + found["delta2"],
            "vega": found["vega1"] + found["vega2"],
            "gamma": per(16.0 * step**2, up + down - 2.0 * found["value"]),
            "correlation_sensitivity": per(high - low, paid(base, high) - paid(base, low)),
        }

    def readings(self) -> dict[str, Array]:
        with np.errstate(all="ignore"):
            pair, ones = self.pair(), np.ones(len(self.forward))
            chance = self._paid(pair, self.correlation, 0.0 * ones, ones)
            paid = self._paid(pair, self.correlation, self.rows.plain, self.rows.cash)
        return {"paid": paid, "probability": chance, "forward": self.forward}
