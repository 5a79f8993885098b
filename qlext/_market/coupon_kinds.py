"""Tells what a coupon is. Inside a leg, the wheel shows every one as a bare cash flow, and has few casts."""

import functools
from collections.abc import Iterator

import QuantLib as ql

from qlext._bridge import wheel

IBOR, OVERNIGHT, CMS, CMS_SPREAD = "an Ibor coupon", "an overnight coupon", "a CMS coupon", "a CMS spread coupon"
_CAPPED = "a coupon that is already capped or floored"
_WRAPPER = "a ql.CappedFlooredCoupon around another coupon"
_CASTS = {
    "as_fixed_rate_coupon": "a fixed-rate coupon",
    "as_fx_reset_coupon": "an FX reset coupon (ql.FxResetCoupon), whose nominal follows an exchange rate",
    "as_multiple_resets_coupon": "a multiple-resets coupon",
    "as_sub_periods_coupon": "a multiple-resets (sub-periods) coupon",
    "as_capped_floored_overnight_indexed_coupon": _CAPPED,
    "as_overnight_indexed_coupon": OVERNIGHT,
    "as_stub_ibor_coupon": IBOR,
}


def _samples() -> Iterator[tuple[ql.CashFlow, str]]:
    """Built both by hand and in legs, since a class defined in a header may have a method table for each."""
    start, end, count = ql.Date(5, 1, 2150), ql.Date(5, 1, 2151), ql.Actual360()
    dates, curve = ql.Schedule([start, end]), ql.YieldTermStructureHandle(ql.FlatForward(ql.Date.minDate(), 0.0, count))
    ibor, swap = ql.Euribor6M(curve), ql.EuriborSwapIsdaFixA(ql.Period("2Y"))
    for kind, index, plain, capped, leg in (
        (IBOR, ibor, ql.IborCoupon, ql.CappedFlooredIborCoupon, ql.IborLeg),
        (CMS, swap, ql.CmsCoupon, ql.CappedFlooredCmsCoupon, ql.CmsLeg),
        (
            CMS_SPREAD,
            ql.SwapSpreadIndex("", swap, swap),
            ql.CmsSpreadCoupon,
            ql.CappedFlooredCmsSpreadCoupon,
            ql.CmsSpreadLeg,
        ),
    ):
        yield (coupon := plain(end, 1.0, start, end, 2, index)), kind
        yield leg([1.0], dates, index, count)[0], kind
        yield capped(end, 1.0, start, end, 2, index, 1.0, 0.0, 0.5), _CAPPED
        yield leg([1.0], dates, index, count, caps=[0.5])[0], _CAPPED
        yield ql.CappedFlooredCoupon(coupon, 0.5), _WRAPPER
    if hasattr(ql, "RangeAccrualFloatersCoupon"):
        terms = end, 1.0, ibor, start, end, 2, count, 1.0, 0.0, start, end, dates, 0.0, 0.5
        yield ql.RangeAccrualFloatersCoupon(*terms), "a range accrual coupon (ql.RangeAccrualFloatersCoupon)"


@functools.cache
def _kinds() -> dict[int, str]:
    return {wheel.dynamic_class(ql.as_floating_rate_coupon(sample)): kind for sample, kind in _samples()}


def _cast(name: str, cashflow: ql.CashFlow) -> ql.CashFlow | None:
    return getattr(ql, name)(cashflow) if hasattr(ql, name) else None


def uncapped(cashflow: ql.CashFlow) -> ql.CashFlow:
    """The coupon inside an overnight wrapper that has neither a cap nor a floor, or else the cash flow itself."""
    wrapper = _cast("as_capped_floored_overnight_indexed_coupon", cashflow)
    if wrapper is None or wrapper.isCapped() or wrapper.isFloored() or wrapper.nakedOption():
        return cashflow
    return wrapper.underlying()


def kind_of(cashflow: ql.CashFlow) -> str:
    """One of this module's four kinds, or else the words for what it is."""
    if not wheel.address(cashflow):
        return "empty, as the first cash flows of a ql.RangeAccrualLeg are"
    for cast, kind in _CASTS.items():
        if (found := _cast(cast, cashflow)) is not None:
            is_bare_option = kind == _CAPPED and not (found.isCapped() or found.isFloored())
            return "an overnight coupon with nakedOption" if is_bare_option else kind
    floating = ql.as_floating_rate_coupon(cashflow)
    if floating is None:
        return "a fixed amount or other cash flow with no floating rate"
    if isinstance(cashflow, ql.CappedFlooredCoupon):  # here its own methods can be asked
        if cashflow.isCapped() or cashflow.isFloored():
            return _CAPPED
        for name, kind in (("Ibor", IBOR), ("Cms", CMS), ("CmsSpread", CMS_SPREAD)):
            if isinstance(cashflow, getattr(ql, f"CappedFloored{name}Coupon")):
                return kind
    return _kinds().get(wheel.dynamic_class(floating), f"another kind of coupon on {floating.index().name()}")
