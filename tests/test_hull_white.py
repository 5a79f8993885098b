"""Digital caps and range accruals against an exact Hull-White model, whose own caplet smiles the engine is given.

Digitals and fixed range accruals are compared coupon by coupon, as probabilities, so that no errors cancel. Each
tolerance comes from a stated difference between the two models.
"""

import numpy as np
import pytest
import QuantLib as ql
from hull_white import HullWhite, business_days
from scipy.stats import norm
from support import CALL, DAYS, PUT, TODAY

import qlext

SIGMA = 0.01
NOMINAL = 1e6
SCORES = (-2.0, -1.0, 0.0, 1.0, 2.0)  # strikes, in deviations from the forward
RANGES = {"wide": (0.025, 0.035), "narrow": (0.031, 0.032), "below": (None, 0.025), "far above": (0.045, None)}
FRESH, SEASONED = 30, -40  # days from today to a leg's start

# The most that a normal probability moves, per unit of relative error in the deviation.
PER_DEVIATION = norm.pdf(1.0)
# The timing adjustment moves a Euribor probability by up to 3e-3. The engine's is linear in the payment date and in the
# rate, so it is off by about 1% of that: half a period's mean reversion, or half a period's interest.
EURIBOR_TOLERANCE = 3e-5

each_convention = pytest.mark.parametrize("convention", ["full", "decaying"])
each_age = pytest.mark.parametrize("start", [FRESH, SEASONED], ids=["fresh", "seasoned"])


def rising_curve():
    return ql.YieldTermStructureHandle(ql.ZeroCurve([TODAY, TODAY + 3650], [0.03, 0.045], DAYS))


@pytest.fixture(params=[0.0, 0.05], ids=["Ho-Lee", "reverting"])
def model(request):
    return HullWhite(rising_curve(), reversion=request.param, sigma=SIGMA)


def with_history(index):
    """Past fixings wander in and out of the ranges."""
    for date in business_days(index, TODAY - 100, TODAY):
        index.addFixing(date, 0.03 + 0.006 * np.sin((TODAY - date) / 7.0))
    return index


def schedule(index, start, coupons, months):
    calendar, tenor = index.fixingCalendar(), ql.Period(months, ql.Months)
    first = calendar.adjust(TODAY + start)
    last = first + ql.Period(coupons * months, ql.Months)
    return ql.MakeSchedule(first, last, tenor, calendar=calendar, convention=ql.ModifiedFollowing, forwards=True)


def floating(leg):
    return [ql.as_floating_rate_coupon(cashflow) for cashflow in leg]


def digital_error(model, coupon, index, engine, valued_on=TODAY):
    """The worst over strikes, caps and floors. An asset digital's error is per unit of the largest strike."""
    rate = model.coupon_rate(coupon, index)
    strikes = [model.forward(rate) + score * model.deviation(rate) for score in SCORES]
    annuity = model.annuity(coupon) / model.curve.discount(valued_on)

    def paid(payoff):
        return qlext.attach(qlext.DigitalCapFloor([coupon], payoff), engine).NPV() / annuity

    errors = []
    for strike in strikes:
        for side, bounds in ((CALL, (strike, None)), (PUT, (None, strike))):
            cash, asset = paid(ql.CashOrNothingPayoff(side, strike, 1.0)), paid(ql.AssetOrNothingPayoff(side, strike))
            errors.append(cash - model.probability(rate, *bounds))
            errors.append((asset - model.paid_within(rate, rate, *bounds)) / max(strikes))
    return np.max(np.abs(errors))


def share_error(model, coupon, index, engine, valued_on=TODAY):
    """The worst over the ranges, in a fixed coupon's expected share."""
    whole = coupon.amount() * model.curve.discount(coupon.date()) / model.curve.discount(valued_on)
    errors = [
        qlext.attach(qlext.RangeAccrual([coupon], index, *bounds), engine).NPV() / whole
        - model.share_in_range(coupon, index, *bounds)
        for bounds in RANGES.values()
    ]
    return np.max(np.abs(errors))


def fixed_coupons(dates):
    return [ql.as_coupon(cashflow) for cashflow in ql.FixedRateLeg(dates, ql.Actual360(), [NOMINAL], [0.06])]


# The referee itself


@pytest.mark.skipif(not hasattr(ql.HullWhite, "discountBondOption"), reason="this QuantLib shows no bond options")
def test_the_models_smiles_reprice_quantlibs_hull_white_caplets():
    model = HullWhite(rising_curve(), reversion=0.05, sigma=SIGMA)
    native, index = ql.HullWhite(model.curve, model.reversion, SIGMA), ql.Euribor6M(model.curve)
    vols, fixing = model.ibor_surface(index), TODAY + 730
    start = index.valueDate(fixing)
    end = index.maturityDate(start)
    accrual = index.dayCounter().yearFraction(start, end)
    # QuantLib's bond option expires as the period starts, so it has two more days' variance than the fixing.
    longer = model.state_variance(model.time(start)) / model.state_variance(model.time(fixing))
    longer *= np.exp(2.0 * model.reversion * (model.time(start) - model.time(fixing)))
    for strike in (0.01, 0.03, 0.04, 0.06):
        growth = 1.0 + accrual * strike
        exact = growth * native.discountBondOption(PUT, 1.0 / growth, model.time(start), model.time(end))
        deviation = np.sqrt(vols.blackVariance(fixing, strike) * longer)
        quoted = ql.bachelierBlackFormula(CALL, strike, index.fixing(fixing), deviation, model.curve.discount(end))
        assert accrual * quoted == pytest.approx(exact, rel=1e-6)


def test_the_models_closed_forms_against_a_simulation_of_the_short_rate():
    """Under the risk-neutral measure, with QuantLib's bond prices. The vol is high, so that a wrong measure shows."""
    model, paths = HullWhite(rising_curve(), reversion=0.1, sigma=0.1), 20_000
    native = ql.HullWhite(model.curve, model.reversion, model.sigma)
    process = ql.HullWhiteProcess(model.curve, model.reversion, model.sigma)
    index = ql.Euribor6M(model.curve)
    own, observed, payment = (TODAY + 7 * weeks for weeks in (104, 120, 156))
    random, step = np.random.default_rng(1), 7 / 365
    decay, step_deviation = np.exp(-model.reversion * step), process.stdDeviation(0.0, 0.0, step)
    state, integral, short_rates = np.zeros(paths), np.zeros(paths), {}
    for date in (TODAY + days for days in range(7, payment - TODAY + 1, 7)):
        draws = random.standard_normal(paths // 2)
        before, state = state, decay * state + step_deviation * np.concatenate([draws, -draws])
        integral += 0.5 * step * (before + state)
        short_rates[date] = state + process.expectation(0.0, process.x0(), model.time(date))
    discounts = np.exp(-integral) / np.exp(-integral).mean()  # relative to today's, which the model reprices

    def fixings(date):
        start = index.valueDate(date)
        end = index.maturityDate(start)
        times = model.time(date), model.time(start), model.time(end)
        bonds = np.array([[native.discountBond(times[0], t, rate) for t in times[1:]] for rate in short_rates[date]])
        return (bonds[:, 0] / bonds[:, 1] - 1.0) / index.dayCounter().yearFraction(start, end)

    def simulated(payoffs):
        pairs = (discounts * payoffs).reshape(2, -1).mean(axis=0)
        return pytest.approx(pairs.mean(), abs=3.0 * pairs.std() / np.sqrt(len(pairs)))

    is_in_range = fixings(observed) >= 0.03
    own_rate, observed_rate = (model.rate(index, [date], payment) for date in (own, observed))
    assert model.probability(observed_rate, 0.03, None) == simulated(is_in_range)
    assert model.paid_within(own_rate, observed_rate, 0.03, None) == simulated(fixings(own) * is_in_range)


def test_the_models_compounded_rate_has_quantlibs_forward(model):
    sofr = with_history(ql.Sofr(model.curve))
    for coupon in floating(ql.OvernightLeg([NOMINAL], schedule(sofr, SEASONED, 6, 3), sofr)):
        assert model.forward(model.coupon_rate(coupon, sofr)) == pytest.approx(coupon.rate(), abs=1e-12)


# Euribor


@pytest.mark.parametrize(
    "terms", [{}, {"isInArrears": True}, {"paymentLag": 60}], ids=["in advance", "in arrears", "paid late"]
)
def test_euribor_digitals_with_the_linear_timing_adjustment(model, terms):
    euribor = ql.Euribor6M(model.curve)
    engine = qlext.DigitalCapFloorEngine(model.curve, model.ibor_surface(euribor), timing="linear")
    for coupon in floating(ql.IborLeg([NOMINAL], schedule(euribor, FRESH, 5, 6), euribor, **terms)):
        assert digital_error(model, coupon, euribor, engine) < EURIBOR_TOLERANCE


@pytest.mark.parametrize("in_arrears", [False, True], ids=["in advance", "in arrears"])
def test_euribor_digitals_on_the_coupons_own_forward(model, in_arrears):
    euribor = ql.Euribor6M(model.curve)
    vols = model.ibor_surface(euribor)
    leg = ql.IborLeg([NOMINAL], schedule(euribor, FRESH, 5, 6), euribor, isInArrears=in_arrears)
    ql.setCouponPricer(leg, ql.BlackIborCouponPricer(vols))
    for coupon in floating(leg):
        # An accrual period can end a few days from the index's. QuantLib's coupon then forecasts over the wrong period,
        # and in advance it has no timing adjustment for those days.
        fixing, deviation = coupon.fixingDate(), model.deviation(model.coupon_rate(coupon, euribor))
        days_apart = 0 if in_arrears else abs(euribor.maturityDate(euribor.valueDate(fixing)) - coupon.date())
        forward_error = abs(coupon.indexFixing() - euribor.fixing(fixing)) + deviation**2 * days_apart / 360.0
        error = digital_error(model, coupon, euribor, qlext.DigitalCapFloorEngine(model.curve, vols))
        assert error < EURIBOR_TOLERANCE + norm.pdf(0.0) * forward_error / deviation


def test_a_seasoned_euribor_digital_cap_is_the_sum_of_its_coupons(model):
    euribor = with_history(ql.Euribor6M(model.curve))
    engine = qlext.DigitalCapFloorEngine(model.curve, model.ibor_surface(euribor), timing="linear")
    leg = floating(ql.IborLeg([NOMINAL], schedule(euribor, SEASONED, 5, 6), euribor))
    annuities = np.array([model.annuity(coupon) for coupon in leg])
    for strike in (0.02, 0.04):  # either side of the first coupon's fixing
        chances = [model.probability(model.coupon_rate(coupon, euribor), strike, None) for coupon in leg]
        cap = qlext.attach(qlext.DigitalCapFloor(leg, ql.CashOrNothingPayoff(CALL, strike, 1.0)), engine)
        assert cap.NPV() == pytest.approx(annuities @ chances, abs=EURIBOR_TOLERANCE * annuities.sum())


@each_age
def test_euribor_range_accruals(model, start):
    euribor = with_history(ql.Euribor6M(model.curve))
    engine = qlext.DigitalCapFloorEngine(model.curve, model.ibor_surface(euribor))
    for coupon in fixed_coupons(schedule(euribor, start, 4, 6)):
        assert share_error(model, coupon, euribor, engine) < EURIBOR_TOLERANCE


def test_euribor_on_curves_and_vols_that_start_at_spot(model):
    spot = ql.TARGET().advance(TODAY, 2, ql.Days)
    from_spot = ql.YieldTermStructureHandle(ql.ImpliedTermStructure(model.curve, spot))
    euribor = with_history(ql.Euribor6M(from_spot))
    engine = qlext.DigitalCapFloorEngine(from_spot, model.ibor_surface(euribor, settlement_days=2), timing="linear")
    for coupon in floating(ql.IborLeg([NOMINAL], schedule(euribor, FRESH, 3, 6), euribor)):
        assert digital_error(model, coupon, euribor, engine, valued_on=spot) < EURIBOR_TOLERANCE
    for coupon in fixed_coupons(schedule(euribor, FRESH, 3, 6)):
        assert share_error(model, coupon, euribor, engine, valued_on=spot) < EURIBOR_TOLERANCE


# SOFR


def sofr_engine(model, sofr, convention, quoted="3M", discount_curve=None, **options):
    vols = model.overnight_surface(sofr, convention, quoted)
    return qlext.DigitalCapFloorEngine(discount_curve or model.curve, vols, overnight_variance=convention, **options)


def weekend_tolerance(variance_days):
    """A long weekend, such as Easter's, puts a coupon up to four days' variance from the caplets quoted near it."""
    return PER_DEVIATION * 0.5 * 4.0 / variance_days


def fresh_sofr_tolerance(coupon):
    return weekend_tolerance(coupon.accrualStartDate() - TODAY + coupon.accrualDays() / 3.0)


def period_tolerance(model, years_apart):
    """For a rate that takes the vol of a caplet of another period. Compounding raises a vol and reversion lowers it."""
    compounding = years_apart * 0.04  # the highest forward
    reversion = 0.5 * years_apart * model.reversion
    return PER_DEVIATION * max(compounding, reversion)


def sofr_range_tolerance(model):
    """A range has two bounds, on a day's rate, and the quoted caplets are at most three months long."""
    return 2.0 * period_tolerance(model, years_apart=0.25)


@each_convention
def test_fresh_sofr_digitals(model, convention):
    sofr = ql.Sofr(model.curve)
    engine = sofr_engine(model, sofr, convention)
    for coupon in floating(ql.OvernightLeg([NOMINAL], schedule(sofr, FRESH, 8, 3), sofr)):
        assert digital_error(model, coupon, sofr, engine) < fresh_sofr_tolerance(coupon)


def part_fixed_coupons(sofr):
    """They end on every day of the week, with from two days to three months left."""
    starts = business_days(sofr, TODAY - 90, TODAY + 1)[::3]
    return [floating(ql.OvernightLeg([NOMINAL], schedule(sofr, start - TODAY, 1, 3), sofr))[0] for start in starts]


def test_part_fixed_sofr_digitals_on_full_variance(model):
    sofr = with_history(ql.Sofr(model.curve))
    engine = sofr_engine(model, sofr, "full")
    for coupon in part_fixed_coupons(sofr):
        # Each has a share of the variance of a caplet that starts today, and so has that caplet's relative error.
        assert digital_error(model, coupon, sofr, engine) < weekend_tolerance(coupon.accrualDays() / 3.0)


def test_part_fixed_sofr_digitals_on_decaying_variance(model):
    sofr = with_history(ql.Sofr(model.curve))
    engine = sofr_engine(model, sofr, "decaying")
    for coupon in part_fixed_coupons(sofr):
        # The deviation goes as the days left to the power 1.5. QuantLib's convention counts them to the last fixing,
        # though that rate accrues to the period's end. Over a weekend, in a coupon's last days, that is a large error.
        days_left = coupon.accrualEndDate() - TODAY
        days_left_out = coupon.accrualEndDate() - coupon.fixingDate()
        assert digital_error(model, coupon, sofr, engine) < PER_DEVIATION * 1.5 * days_left_out / days_left


@each_convention
@pytest.mark.parametrize("months", [1, 12])
def test_sofr_digitals_whose_period_is_not_the_quoted_caplets(model, convention, months):
    sofr = ql.Sofr(model.curve)
    engine = sofr_engine(model, sofr, convention, overnight_tenor=ql.Period("3M"))
    for coupon in floating(ql.OvernightLeg([NOMINAL], schedule(sofr, FRESH, 2, months), sofr)):
        tolerance = fresh_sofr_tolerance(coupon) + period_tolerance(model, years_apart=abs(months - 3) / 12.0)
        assert digital_error(model, coupon, sofr, engine) < tolerance


@each_age
@each_convention
def test_sofr_range_accruals(model, convention, start):
    sofr = with_history(ql.Sofr(model.curve))
    engine = sofr_engine(model, sofr, convention)
    for coupon in fixed_coupons(schedule(sofr, start, 5, 3)):
        assert share_error(model, coupon, sofr, engine) < sofr_range_tolerance(model)


@each_convention
def test_sofr_range_accruals_on_a_surface_of_monthly_caplets(model, convention):
    sofr = ql.Sofr(model.curve)
    engine = sofr_engine(model, sofr, convention, quoted="1M", overnight_tenor=ql.Period("1M"))
    for coupon in fixed_coupons(schedule(sofr, FRESH, 3, 3)):
        assert share_error(model, coupon, sofr, engine) < sofr_range_tolerance(model)


@each_convention
def test_sofr_on_a_discount_curve_that_starts_at_spot(model, convention):
    sofr = ql.Sofr(model.curve)
    spot = sofr.fixingCalendar().advance(TODAY, 2, ql.Days)
    from_spot = ql.YieldTermStructureHandle(ql.ImpliedTermStructure(model.curve, spot))
    engine, dates = sofr_engine(model, sofr, convention, discount_curve=from_spot), schedule(sofr, FRESH, 2, 3)
    for coupon in floating(ql.OvernightLeg([NOMINAL], dates, sofr, paymentLag=2)):
        assert digital_error(model, coupon, sofr, engine, valued_on=spot) < fresh_sofr_tolerance(coupon)
    for coupon in fixed_coupons(dates):
        assert share_error(model, coupon, sofr, engine, valued_on=spot) < sofr_range_tolerance(model)


# Floating range accruals


@each_age
@pytest.mark.parametrize(("gearing", "spread"), [(1.5, 0.004), (-1.0, 0.08)])
def test_floating_range_accruals(start, gearing, spread):
    """The engine leaves out the decorrelation that mean reversion puts between a coupon's fixing and a later one."""
    model = HullWhite(rising_curve(), reversion=0.05, sigma=SIGMA)
    euribor = with_history(ql.Euribor6M(model.curve))
    engine = qlext.DigitalCapFloorEngine(model.curve, model.ibor_surface(euribor, every=20))
    leg = ql.IborLeg([NOMINAL], schedule(euribor, start, 3, 6), euribor, gearings=[gearing], spreads=[spread])
    for bounds in [*RANGES.values(), (0.05, 0.06), (None, None)]:
        note = qlext.attach(qlext.RangeAccrual(leg, euribor, *bounds), engine)
        exact = [model.floating_range_accrual(coupon, euribor, *bounds) for coupon in floating(leg)]
        assert [row["value"] for row in note.additionalResults()["coupons"]] == pytest.approx(exact, rel=0.01)
        assert note.NPV() == pytest.approx(sum(exact), rel=0.01)
