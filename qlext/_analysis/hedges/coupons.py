"""The native caplets, bonds and notes that hedge a digital on one coupon."""

import math
from typing import Any

import QuantLib as ql

from qlext._analysis.hedges.kit import Kit, Position, hedge, issue_date, priced, times, zero_coupon_bond
from qlext._bridge.native import live_quote
from qlext._bridge.observe import clock
from qlext._bridge.terms import Parts, parts_of
from qlext._engines.rates.digital_cap import CapPricer
from qlext._engines.rates.single_rate import SingleRateCoupons
from qlext._errors import RefusedError
from qlext._instruments.digital_cap_floor import CapTerms
from qlext._instruments.rate_terms import RateTerms, UnpaidCoupons
from qlext._market.coupons import Coupon, read_leg
from qlext._market.dates import DAYS_PER_YEAR, date_of, today
from qlext._market.optionlets import FixingWindows, Optionlets, coupon_windows, index_windows


def coupon_kit(curve: ql.YieldTermStructureHandle, vols: Optionlets, coupon: Coupon, window: FixingWindows) -> Kit:
    period = coupon.period
    normal, shift = vols.kind()
    size = period.nominal * period.accrual

    def equivalent_vol(strike: float) -> float:
        """The constant vol that gives a native caplet this coupon's variance."""
        now = today()
        if coupon.fixing <= now:
            return 0.0
        smile = vols.smile(window)
        return smile.vol(strike) * math.sqrt(smile.time * DAYS_PER_YEAR / (coupon.fixing - now)) if smile.time else 0.0

    def note() -> list[Position]:
        bond = ql.Bond(
            0,
            ql.NullCalendar(),
            period.nominal,
            date_of(period.payment),
            issue_date(period.payment, curve),
            [period.native],
        )
        return priced(bond, ql.DiscountingBondEngine(curve))

    def call(strike: float) -> list[Position] | None:
        if coupon.gearing < 0.0 or period.nominal < 0.0:
            raise RefusedError(
                f"leg[{period.position}] has gearing {coupon.gearing:g} and nominal {period.nominal:g}; QuantLib's cap "
                "engines need both to be positive, so restate the trade that way to hedge it"
            )
        on_index = (strike - coupon.spread) / coupon.gearing
        if not normal and on_index + shift <= 0.0:
            return None
        handle = vols.handle
        if handle is None or any(window.overnight):
            quote = live_quote(lambda: equivalent_vol(on_index), vols.observable, clock().quote)
            kind = ql.Normal if normal else ql.ShiftedLognormal
            flat = ql.ConstantOptionletVolatility(
                0, ql.NullCalendar(), ql.Unadjusted, quote, ql.Actual365Fixed(), kind, shift
            )
            handle = ql.OptionletVolatilityStructureHandle(flat)
        native = (ql.BachelierCapFloorEngine if normal else ql.BlackCapFloorEngine)(curve, handle)
        return priced(ql.Cap([period.native], [strike]), native)

    return Kit(lambda: zero_coupon_bond(size, period.payment, curve), note, call)


def range_hedge(
    curve: ql.YieldTermStructureHandle,
    vols: Optionlets,
    terms: Any,
    unpaid: UnpaidCoupons,
    record: SingleRateCoupons,
    step: float,
    side: str,
) -> list[Position]:
    """A caplet spread for each day and bound, and the caplets that replicate the timing adjustment today."""
    options = record.options
    (index,) = terms.indexes
    windows = index_windows(index.native, options.fixing)
    known = record.paid()
    plain, cash = record.on_rates.amounts(options.plain, options.cash)
    certain, positions = unpaid.certain.copy(), []
    pricer = ql.BlackIborCouponPricer(
        ql.OptionletVolatilityStructureHandle(), ql.BlackIborCouponPricer.Black76, ql.QuoteHandle(), True
    )
    for i, (coupon, fixing) in enumerate(zip(options.coupon.tolist(), options.fixing.tolist(), strict=True)):
        if not record.on_rates.rates.root_time[i]:
            certain[coupon] += known[i]
            continue
        start, end, accrual = index.period(fixing)
        payment = date_of(options.payment.item(i))
        nominal = 1.0 / accrual  # so that the coupon pays the rate itself
        native = ql.IborCoupon(payment, nominal, date_of(start), date_of(end), index.native.fixingDays(), index.native)
        native.setPricer(pricer)
        kit = coupon_kit(curve, vols, read_leg([native]).coupons[0], windows.one(i))
        size = unpaid.accrued[coupon]
        positions += hedge(kit, Parts(1.0, options.strike.item(i), size * plain[i], size * cash[i], 0.0), step, side)
    for period, amount in zip(unpaid.periods, (certain * unpaid.accrued).tolist(), strict=True):
        positions += times(amount, zero_coupon_bond(1.0, period.payment, curve))
    return positions


def hedge_coupons(pricer: CapPricer, terms: RateTerms, step: float, side: str) -> list[Position]:
    if not isinstance(terms, CapTerms):
        return range_hedge(
            pricer.curve.handle, pricer.vols, terms, pricer.unpaid(terms), pricer.record(terms), step, side
        )
    if pricer.is_linear:
        raise RefusedError(
            "timing is 'linear', which native caplets on these coupons don't follow; use 'coupon' to hedge"
        )
    parts = parts_of(terms.payoff)
    now = today()
    known = pricer.record(terms).paid().tolist()
    positions = []
    leg = terms.leg.paid_after(pricer.settled(now), now)
    windows = coupon_windows(leg)
    for i, (coupon, amount) in enumerate(zip(leg.coupons, known, strict=True)):
        if coupon.period.nominal * coupon.period.accrual:
            kit = coupon_kit(pricer.curve.handle, pricer.vols, coupon, windows.one(i))
            positions += hedge(kit, parts, step, side) if coupon.fixing > now else times(amount, kit.bond())
    return positions
