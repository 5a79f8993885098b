"""What every basket engine shares: its legs' curves, and what of a trade is still to fix on them."""

import bisect
import functools
from collections.abc import Hashable, Iterable, Mapping, Sequence, Sized
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import QuantLib as ql

from qlext._arguments import count, real, wrong_type
from qlext._bridge.terms import OptionTerms, contract_of
from qlext._engines.basket.contracts import Contracts, Days, observed
from qlext._engines.basket.timetable import MOST_TERMS
from qlext._errors import PricingError, RefusedError
from qlext._instruments.cash_settled import MAX_LEGS, CashTerms, schedule_of
from qlext._market.asset import Asset, Process
from qlext._market.correlation import CorrelationMatrix, MatrixLike
from qlext._market.dates import iso, today
from qlext._market.fixings import known_fixing
from qlext._market.futures import FuturesCurve, ProcessOrCurve, is_futures_curve
from qlext._market.sources import CurveLike, Discounting, Settlement
from qlext._market.view import Market
from qlext.formulas._arrays import Array, Numbers

ProcessesLike: TypeAlias = Sequence[ProcessOrCurve] | Mapping[Any, Process]


class Unfixed(NamedTuple):
    """A trade as it stands today. The sum is ``known``, plus ``units`` of each contract's price on each of its days."""

    contracts: Contracts
    units: Array  # each contract's weight on one fixing
    known: float


def seasoned(terms: OptionTerms, now: int) -> tuple[tuple[Days, ...], float]:
    """Each leg's fixings to come, and the part of the sum that is known."""
    schedule, sources = schedule_of(terms)
    if min(schedule)[0] > now:
        return schedule, 0.0
    known, unfixed = 0.0, []
    for leg, (days, source) in enumerate(zip(schedule, sources, strict=True)):
        past = (known_fixing(f"legs[{leg}]", source, day, now) for day in days[: bisect.bisect_right(days, now)])
        found = [fixing for fixing in past if fixing is not None]
        known += terms.weights[leg] * (sum(found) / len(days)) if found else 0.0
        unfixed.append(days[len(found) :])
    return tuple(unfixed), known


def _curves(processes: Any, signed: bool) -> list[FuturesCurve]:
    if is_futures_curve(processes):
        return [FuturesCurve.argument("processes", processes, signed=signed)]
    listed = [processes] if isinstance(processes, ql.GeneralizedBlackScholesProcess) else processes
    if not (isinstance(listed, Iterable) and isinstance(listed, Sized)):
        raise wrong_type("processes", processes, "a list of Black-Scholes processes, or of dicts of them by date")
    count("the number of processes", len(listed), MAX_LEGS)
    return [FuturesCurve.argument(f"processes[{leg}]", entry, signed=signed) for leg, entry in enumerate(listed)]


class BasketLegs:
    """A basket engine's market: a futures curve for each leg, the legs' correlation, and discounting."""

    def __init__(
        self,
        curves: Sequence[FuturesCurve],
        correlation: CorrelationMatrix,
        discount_curve: CurveLike | None,
        contract_decay: float = 0.0,
    ) -> None:
        self.curves, self.correlation, self.contract_decay = curves, correlation, contract_decay
        self._discount_curve = discount_curve
        self._discounting = Discounting(discount_curve, curves[0].assets[-1].rates)
        self._keys = tuple(curve.keys for curve in curves)

    @classmethod
    def from_arguments(
        cls,
        processes: ProcessesLike,
        correlation: MatrixLike,
        discount_curve: CurveLike | None,
        contract_decay: float,
        *,
        signed: bool = False,
    ) -> "BasketLegs":
        curves = _curves(processes, signed)
        matrix = CorrelationMatrix(correlation, len(curves))
        return cls(curves, matrix, discount_curve, real("contract_decay", contract_decay, 0.0))

    @functools.cached_property
    def key(self) -> Hashable:
        """The same for legs that are read from the same objects."""
        listed = (asset for curve in self.curves for asset in curve.assets)
        assets = tuple((asset.quote.key, asset.dividends.key, asset.rates.key, asset.surface.key) for asset in listed)
        return self._keys, assets, self.correlation.key, self.contract_decay, self._discounting.key

    def check(self, terms: OptionTerms, engine: str) -> None:
        if len(terms.weights) != len(self.curves):
            what = "legs" if isinstance(terms, CashTerms) else "weights"
            raise RefusedError(
                f"the option has {len(terms.weights)} {what}; for this {engine} it must have {len(self.curves)}, one "
                "for each process"
            )

    def shockable(self) -> Sequence[tuple[str, object]]:
        found = [part for curve in self.curves for asset in curve.assets for part in asset.shockable()]
        quoted = [("correlation", quote.handle) for quote in self.correlation.quotes]
        return [*found, ("rate", self._discounting.curve().handle), *quoted]

    def unfixed(self, terms: OptionTerms) -> Unfixed:
        self.check(terms, "engine")  # its processes may have been assigned since
        to_come, known = seasoned(terms, today())
        for curve, days in zip(self.curves, to_come, strict=True):
            if days and days[-1] > curve.keys[-1]:
                beyond = days[bisect.bisect_right(days, curve.keys[-1])]
                raise PricingError(
                    f"{curve.name} has no contract for the fixing on {iso(beyond)}, since its last key is "
                    f"{iso(curve.keys[-1])}; add contracts up to {iso(days[-1])}"
                )
        contracts = observed(self._keys, to_come, self.contract_decay)
        if len(contracts.leg) > MOST_TERMS:
            raise PricingError(
                f"the option observes {len(contracts.leg):,} contracts; it must observe at most {MOST_TERMS:,}"
            )
        units = [weight / len(days) for weight, days in zip(terms.weights, schedule_of(terms)[0], strict=True)]
        return Unfixed(contracts, np.array(units)[contracts.leg], known)

    def assets(self, contracts: Contracts) -> list[Asset]:
        """Where each contract's market is read."""
        places = zip(contracts.leg.tolist(), contracts.position, strict=True)
        return [self.curves[leg].assets[position] for leg, position in places]

    def discounting(self, terms: OptionTerms) -> Discounting:
        """By default it is on the contract of the first leg's last fixing, or on today's once that is past."""
        first = self.curves[0]
        if len(first.assets) == 1:
            return self._discounting
        last_fixing = schedule_of(terms)[0][0][-1]
        return Discounting(self._discount_curve, first.nearest(max(last_fixing, today())).rates)

    def discount(self, terms: OptionTerms, market: Market) -> Numbers:
        """Cash that arrives before the discount curve starts isn't discounted."""
        discounting, payment = self.discounting(terms), contract_of(terms).payment
        try:
            return market.discount(discounting, payment)
        except PricingError:
            return market.discount(discounting, max(payment, discounting.curve().reference_day()))

    def settlement(self, terms: OptionTerms) -> Settlement:
        discounting, payment = self.discounting(terms), contract_of(terms).payment
        is_near = payment < discounting.curve().reference_day()
        return Settlement(0.0, 0.0) if is_near else discounting.settlement(payment)
