"""The native caplets, bonds and notes that hedge a digital on one coupon."""

import math

import QuantLib as ql

from qlext._bridge.native import live_quote
from qlext._bridge.observe import Source, clock
from qlext._engines.hedging import Kit, Position, issue_date, priced, zero_coupon_bond
from qlext._errors import RefusedError
from qlext._market.coupon_kinds import OVERNIGHT
from qlext._market.coupons import Coupon
from qlext._market.dates import DAYS_PER_YEAR, date_of, today
from qlext._market.optionlets import Optionlets


def coupon_kit(curve: ql.YieldTermStructureHandle, vols: Optionlets, coupon: Coupon, decaying: bool) -> Kit:
    decaying, period = decaying and coupon.kind == OVERNIGHT, coupon.period
    normal, shift = vols.kind()
    size = period.nominal * period.accrual

    def equivalent_vol(strike: float) -> float:
        """The constant vol that gives a native caplet this coupon's variance."""
        now = today()
        if coupon.fixing <= now:
            return 0.0
        smile = vols.smile(coupon.first_fixing if decaying else coupon.fixing, coupon.fixing)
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
        if handle is None or decaying:
            quote = live_quote(lambda: equivalent_vol(on_index), Source.of(vols.observable), clock())
            kind = ql.Normal if normal else ql.ShiftedLognormal
            flat = ql.ConstantOptionletVolatility(
                0, ql.NullCalendar(), ql.Unadjusted, quote, ql.Actual365Fixed(), kind, shift
            )
            handle = ql.OptionletVolatilityStructureHandle(flat)
        native = (ql.BachelierCapFloorEngine if normal else ql.BlackCapFloorEngine)(curve, handle)
        return priced(ql.Cap([period.native], [strike]), native)

    return Kit(lambda: zero_coupon_bond(size, period.payment, curve), note, call)
