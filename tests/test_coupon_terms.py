"""Each term of a floating coupon is priced as in a native cap, or refused by name."""

import pytest
import QuantLib as ql
from support import CALL, DAYS, TODAY, flat_curve, move_to, needs, payoff
from test_digital_caps import TARGET, constant, digital, from_native_caps, schedule

import qlext


def timing_adjusted(leg):
    ql.setCouponPricer(leg, ql.BlackIborCouponPricer(constant(0.008), ql.BlackIborCouponPricer.BivariateLognormal))
    return leg


@pytest.mark.parametrize(
    "make",
    [
        lambda index, _: timing_adjusted(ql.IborLeg([1.0], schedule(2), index, paymentLag=2)),
        lambda index, _: timing_adjusted(ql.IborLeg([1.0], schedule(2), index, isInArrears=True, paymentLag=5)),
        lambda index, _: ql.IborLeg([1.0], schedule(2, "3M"), index, DAYS, fixingDays=[5], withIndexedCoupons=True),
        lambda index, _: timing_adjusted(
            [ql.CappedFlooredIborCoupon(TODAY + 400, 1.0, TODAY + 200, TODAY + 400, 2, index)]
        ),
        lambda _, index: ql.OvernightLeg([1.0], schedule(2), index, lookbackDays=5, applyObservationShift=True),
        lambda _, index: ql.OvernightLeg([1.0], schedule(2), index, lockoutDays=4, paymentLag=2),
        lambda _, index: ql.OvernightLeg([1.0], schedule(2), index, telescopicValueDates=True),
    ],
)
def test_coupon_terms_are_priced_as_in_a_native_cap(make):
    rates, vols = flat_curve(0.03), constant(0.008)
    leg = make(ql.Euribor6M(rates), ql.Estr(rates))
    expected = from_native_caps(leg, ql.BachelierCapFloorEngine(rates, vols), "cash", CALL, 0.03)
    assert digital(leg, qlext.DigitalCapFloorEngine(rates, vols)).NPV() == pytest.approx(expected, abs=1e-8)


def test_a_coupon_that_trades_ex_is_not_received():
    rates = flat_curve(0.03)
    index = ql.Euribor6M(rates)
    leg = ql.IborLeg([1.0], schedule(1), index, exCouponPeriod=ql.Period(7, ql.Days), exCouponCalendar=TARGET)
    first, cap = (
        ql.as_floating_rate_coupon(leg[0]),
        digital(leg, qlext.DigitalCapFloorEngine(rates, constant(0.008)), "asset", strike=-1.0),
    )
    for coupon in map(ql.as_floating_rate_coupon, leg):
        index.addFixing(coupon.fixingDate(), 0.03)
    for day, coupons in ((first.exCouponDate() - 1, 2), (first.exCouponDate(), 1)):
        move_to(day)
        assert cap.NPV() == pytest.approx(ql.CashFlows.npv(leg, rates, False), abs=1e-15)
        assert len(cap.additionalResults()["coupons"]) == coupons


def test_already_capped_is_said_of_every_capped_coupon_and_of_no_other():
    rates = flat_curve(0.03)
    index, engine = ql.Euribor6M(rates), qlext.DigitalCapFloorEngine(rates, constant(0.008))
    with pytest.raises(TypeError, match="already capped"):  # its cap is worth nothing today
        digital(timing_adjusted(ql.IborLeg([1.0], schedule(2), index, caps=[0.9])), engine)
    bare = ql.IborCoupon(TODAY + 400, 1.0, TODAY + 200, TODAY + 400, 2, index)
    with pytest.raises(ValueError, match="setCouponPricer") as caught:
        digital(ql.Leg([bare]), engine).NPV()
    assert "capped" not in str(caught.value)


@needs("FxResetCoupon")
def test_terms_that_are_not_priced_are_refused_by_name():
    rates = flat_curve(0.03)
    ibor, overnight, dates = ql.Euribor6M(rates), ql.Estr(rates), schedule(1)
    coupon, bounds = (
        ql.as_floating_rate_coupon(ql.IborLeg([1.0], dates, ibor)[0]),
        {"lowerTriggers": [0.0], "upperTriggers": [0.04]},
    )
    for leg, name in (
        ([ql.FxResetCoupon(coupon, 1.0, ql.FxReset(TODAY + 100, TODAY + 102))], "FxResetCoupon"),
        (
            ql.RangeAccrualLeg([1.0], dates, ibor, DAYS, fixingDays=[2], observationTenor=ql.Period("1M"), **bounds),
            "RangeAccrual",
        ),
        (ql.OvernightLeg([1.0], dates, overnight, spreads=[0.01], compoundSpreadDaily=True), "compoundSpreadDaily"),
        (ql.OvernightLeg([1.0], dates, overnight, roundingPrecision=5), "roundingPrecision"),
        (ql.OvernightLeg([1.0], dates, overnight, caps=[0.04], nakedOption=True), "already capped"),
    ):
        with pytest.raises(ValueError, match=name):
            digital(leg, qlext.DigitalCapFloorEngine(rates, constant(0.008))).NPV()


def test_a_telescopic_leg_is_refused_once_it_is_out_of_date():
    rates = flat_curve(0.03)
    index = ql.Estr(rates)
    leg = ql.OvernightLeg([1.0], schedule(1, start=TODAY), index, telescopicValueDates=True)
    cap = qlext.attach(
        qlext.DigitalCapFloor(leg, payoff("cash", CALL, 0.03)), qlext.DigitalCapFloorEngine(rates, constant(0.008))
    )
    assert cap.NPV() > 0.0
    move_to(TODAY + 60)
    for date in TARGET.businessDayList(TODAY, TODAY + 59):
        index.addFixing(date, 0.03)
    with pytest.raises(ValueError, match="telescopicValueDates"):
        cap.NPV()
