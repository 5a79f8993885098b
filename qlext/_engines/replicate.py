"""A digital's static hedge, in native instruments with native engines."""

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import QuantLib as ql

from qlext._bridge.attached import attachment_of
from qlext._bridge.native import live_quote
from qlext._bridge.observe import clock
from qlext._bridge.terms import OptionTerms, Parts
from qlext._engines.digital_cap import DigitalCapFloorEngine
from qlext._engines.european import EuropeanEngine, SkewDigitalEngine
from qlext._errors import RefusedError, choice, positive
from qlext._instruments.digital_cap_floor import CapTerms
from qlext._market.coupons import Coupon
from qlext._market.sources import DAYS_PER_YEAR, date_of, today
from qlext.formulas._skew import SmileOption

# Where the call spread is centred, in steps above the strike. The bounds are for a long spread.
_BOUNDS = {"sub": 0.5, "super": -0.5}
_SLOPES = {"central": 0.0, "forward": 0.5, "backward": -0.5}


class Position(NamedTuple):
    """``weight`` units of a native QuantLib ``instrument``, which has its native engine set."""

    weight: float
    instrument: Any


@dataclass(frozen=True)
class Replication:
    """What `replicate` returns. ``positions`` holds (weight, instrument) pairs, which follow the market."""

    positions: tuple[Position, ...]

    def NPV(self) -> float:
        """The positions' present value, by QuantLib's own engines."""
        return math.fsum(weight * instrument.NPV() for weight, instrument in self.positions)

    def __iter__(self) -> Iterator[Position]:
        return iter(self.positions)

    def __len__(self) -> int:
        return len(self.positions)


class _Kit(NamedTuple):
    """Makes the pieces on one underlying f. Each pays the amount named, times any accrued nominal."""

    bond: Callable[[], list[Position]]  # 1
    note: Callable[[], list[Position]]  # f
    call: Callable[[float], list[Position] | None]  # max(f - strike, 0), or None where exercise is certain


def _times(weight: float, positions: list[Position]) -> list[Position]:
    return [Position(weight * held, instrument) for held, instrument in positions] if weight else []


def _hedge(kit: _Kit, parts: Parts, step: float, side: str) -> list[Position]:
    """Cash call: a call spread. Asset call: a call plus K of those. A put is the bond or the note, less the call."""
    bond, note = functools.cache(kit.bond), functools.cache(kit.note)

    @functools.cache
    def call(strike: float) -> list[Position]:
        found = kit.call(strike)
        return [*note(), *_times(-strike, bond())] if found is None else found

    strike, digitals = parts.trigger, parts.side * parts.cash
    centre = strike + step * (_SLOPES[side] if side in _SLOPES else _BOUNDS[side] * math.copysign(1.0, digitals))
    low, high = (strike if abs(x - strike) < 0.25 * step else x for x in (centre - 0.5 * step, centre + 0.5 * step))
    if low == high:
        raise ValueError(f"step is {step!r}; it must be large enough to move strike {strike:.10g}")
    positions = []
    if digitals:
        positions += [*_times(digitals / (high - low), call(low)), *_times(-digitals / (high - low), call(high))]
    if parts.plain:
        positions += _times(parts.side, call(strike))
    if parts.side < 0.0:
        positions += note() if parts.plain else _times(parts.cash, bond())
    totals: dict[int, Position] = {}
    for weight, instrument in positions:
        totals[id(instrument)] = Position(totals.get(id(instrument), (0.0,))[0] + weight, instrument)
    return [position for position in totals.values() if position.weight]


def _priced(instrument: Any, engine: Any) -> list[Position]:
    instrument.setPricingEngine(engine)
    return [Position(1.0, instrument)]


def _zero_coupon_bond(amount: float, day: int, curve: Any) -> list[Position]:
    bond = ql.ZeroCouponBond(0, ql.NullCalendar(), 1.0, date_of(day), ql.Unadjusted)
    return _times(amount, _priced(bond, ql.DiscountingBondEngine(curve)))


def _option_kit(engine: EuropeanEngine, terms: OptionTerms) -> _Kit:
    asset, day, curve = engine._asset, terms._day, engine._discounting.curve().handle
    handles = asset.quote.handle, asset.dividends.handle, asset.rates.handle

    def native_call(strike: float, vol: Any) -> list[Position]:
        option = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Call, strike), ql.EuropeanExercise(terms.expiry))
        return _priced(option, ql.AnalyticEuropeanEngine(ql.BlackScholesMertonProcess(*handles, vol), curve))

    def constant(vol: Any) -> Any:
        return ql.BlackVolTermStructureHandle(ql.BlackConstantVol(0, ql.NullCalendar(), vol, ql.Actual365Fixed()))

    def black_vol(strike: float) -> float:
        """The Black vol that gives the section's price, since no native option engine takes a section."""
        smile, forward, years = engine._smile(day), asset.forward(day), (day - today()) / DAYS_PER_YEAR
        if years <= 0.0:
            return 0.0
        std_dev = smile.vol(strike) * math.sqrt(smile.time)
        if smile.normal or smile.shift:
            side = 1 if strike > forward else -1
            price = float(SmileOption(side, strike, forward, std_dev, normal=smile.normal, shift=smile.shift).plain)
            guess = std_dev / forward if smile.normal else std_dev
            std_dev = price and ql.blackFormulaImpliedStdDev(side, strike, forward, price, 1.0, 0.0, guess, 1e-15, 200)
        return std_dev / math.sqrt(years)

    def call(strike: float) -> list[Position] | None:
        smile = engine._smile(day)
        if strike <= 0.0 and (smile.normal or strike + smile.shift > 0.0):
            raise ValueError(
                f"the hedge needs a call at strike {strike:g}; QuantLib's option engines need a positive one"
            )
        if strike <= max(0.0, -smile.shift):
            return None
        if engine._section is None:
            return native_call(strike, asset.surface.handle)
        return native_call(strike, constant(live_quote(lambda: black_vol(strike), engine._node, clock())))

    # The asset itself, delivered at expiry, is a call struck at 0.
    return _Kit(lambda: _zero_coupon_bond(1.0, day, curve), lambda: native_call(0.0, constant(0.0)), call)


def _coupon_kit(engine: DigitalCapFloorEngine, coupon: Coupon) -> _Kit:
    curve, vols = engine._curve.handle, engine._vols
    normal, shift = vols.kind()
    size = coupon.nominal * coupon.accrual

    def equivalent_vol(strike: float) -> float:
        """The constant vol that gives a native caplet this coupon's variance."""
        now = today()
        if coupon.fixing <= now:
            return 0.0
        (smile,) = vols.smiles([coupon], now, engine._decaying)
        return smile.vol(strike) * math.sqrt(smile.time * DAYS_PER_YEAR / (coupon.fixing - now)) if smile.time else 0.0

    def note() -> list[Position]:
        bond = ql.Bond(0, ql.NullCalendar(), coupon.nominal, date_of(coupon.payment), ql.Date(), [coupon.native])
        return _priced(bond, ql.DiscountingBondEngine(curve))

    def call(strike: float) -> list[Position] | None:
        if coupon.gearing < 0.0 or coupon.nominal < 0.0:
            raise RefusedError(
                f"leg[{coupon.position}] has gearing {coupon.gearing:g} and nominal {coupon.nominal:g}; QuantLib's cap "
                "engines need both to be positive, so restate the trade that way to hedge it"
            )
        on_index = (strike - coupon.spread) / coupon.gearing
        if not normal and on_index + shift <= 0.0:
            return None
        handle = vols.handle
        if handle is None or (engine._decaying and coupon.is_overnight):
            quote = live_quote(lambda: equivalent_vol(on_index), vols, clock())
            kind = ql.Normal if normal else ql.ShiftedLognormal
            flat = ql.ConstantOptionletVolatility(
                0, ql.NullCalendar(), ql.Unadjusted, quote, ql.Actual365Fixed(), kind, shift
            )
            handle = ql.OptionletVolatilityStructureHandle(flat)
        native = (ql.BachelierCapFloorEngine if normal else ql.BlackCapFloorEngine)(curve, handle)
        return _priced(ql.Cap([coupon.native], [strike]), native)

    return _Kit(lambda: _zero_coupon_bond(size, coupon.payment, curve), note, call)


def _cap_hedge(engine: DigitalCapFloorEngine, terms: CapTerms, step: float, side: str) -> list[Position]:
    caplets, _, _, option = engine._price(terms)
    parts = terms.payoff._parts
    known = option.value(caplets.plain, parts.cash).tolist()
    positions = []
    for coupon, smile, amount in zip(caplets.coupons, caplets.smiles, known, strict=True):
        if not coupon.nominal * coupon.accrual:
            continue
        kit = _coupon_kit(engine, coupon)
        positions += _times(amount, kit.bond()) if smile is None else _hedge(kit, parts, step, side)
    return positions


def hedge(engine: EuropeanEngine | DigitalCapFloorEngine, terms: Any, step: float, side: str) -> Replication:
    """``side`` is a bound or a slope."""
    if isinstance(engine, EuropeanEngine):
        return Replication(tuple(_hedge(_option_kit(engine, terms), terms._parts, step, side)))
    return Replication(tuple(_cap_hedge(engine, terms, step, side)))


def replicate(instrument: Any, *, step: float, side: str = "central") -> Replication:
    """The portfolio of native calls or caplets, zero-coupon bonds and floating-rate notes that hedges a digital.

    Args:
        instrument: A `DigitalCapFloor` with its engine, or a ``ql.VanillaOption`` under `SkewDigitalEngine`.
        step: The width of the call spread, in strike units.
        side: ``"central"`` centres the spread on the strike. ``"sub"`` never pays more than the digital, and
            ``"super"`` never less.
    """
    attachment = attachment_of("instrument", instrument)
    engine, step = attachment.engine, positive("step", step)
    choice("side", side, ("central", *_BOUNDS))
    if not isinstance(engine, SkewDigitalEngine | DigitalCapFloorEngine):
        raise RefusedError(
            f"instrument is priced by {type(engine).__name__}; it must be by SkewDigitalEngine or DigitalCapFloorEngine"
        )
    if instrument.isExpired():
        return Replication(())
    return hedge(engine, attachment.live_terms(instrument), step, side)
