import dataclasses
import math

import numpy as np
import pytest
import QuantLib as ql
from scipy import stats
from support import (
    CALL,
    PUT,
    ROOT,
    TODAY,
    Stock,
    market_of,
    processes_for,
    read_csv,
    reference,
    scale_of,
    spread,
    vanilla,
)

import qlext
from qlext import formulas, models

JUMPS = models.JumpDiffusion(
    vol1=0.15,
    vol2=0.1,
    correlation=0.5,
    common_rate=0.2,
    common_mean1=0.06,
    common_mean2=0.03,
    common_std_dev1=0.03,
    common_std_dev2=0.09,
    common_correlation=-0.8,
    rate1=0.2,
    mean1=0.02,
    std_dev1=0.06,
    rate2=0.1,
    mean2=-0.07,
    std_dev2=0.01,
)
MODELS = {
    "lognormal": models.Lognormal(vol1=0.2, vol2=0.1, correlation=0.5),
    "stochastic_volatility": models.StochasticVolatility(
        scale1=1.0,
        scale2=0.5,
        correlation=0.5,
        variance_correlation1=-0.5,
        variance_correlation2=0.25,
        v0=0.04,
        kappa=1.0,
        theta=0.04,
        sigma=0.05,
    ),
    "variance_gamma": models.VarianceGamma(a_plus=20.4499, a_minus=24.4499, weight=0.4, rate=10.0),
    "normal_jumps": JUMPS,
    "laplace_jumps": dataclasses.replace(JUMPS, jump_law="laplace"),
}
LEGS = {"forward1": 100.0, "forward2": 96.0}


class Own:
    """A user's model: one method, and a drift of its own."""

    def __init__(self, function):
        self.function = function

    def characteristic_function(self, u1, u2, t):
        return self.function(u1, u2, t) * np.exp(1j * t * (0.3 * u1 - 0.1 * u2))


def exact(model, row=LEGS):
    return qlext.FourierSpreadEngine(*processes_for(row), model=model)


def bound(model, row=LEGS, **options):
    return qlext.CaldanaFusaiSpreadEngine(*processes_for(row), model=model, **options)


@pytest.mark.parametrize(
    "row", read_csv(ROOT / "tests/data/model_spread.csv"), ids=lambda r: f"{r['model']}-{r['strike']}"
)
@pytest.mark.parametrize("own", [False, True])
def test_every_reference_row(row, own):
    model = Own(MODELS[row["model"]].characteristic_function) if own else MODELS[row["model"]]
    engines = exact(model, row), bound(model, row), bound(model, row, optimize=True)
    call, lower, best = (row["discount"] * spread(engine, strike=row["strike"]).NPV() for engine in engines)
    digital = row["discount"] * spread(engines[0], "cash", CALL, row["strike"], 1.0).NPV()
    assert [call, lower, digital] == pytest.approx([row["call"], row["lower_bound"], row["digital_call"]], abs=1e-9)
    assert lower <= best <= call + 1e-10


@pytest.mark.parametrize("strike", [60.0, -90.0])
def test_the_search_closes_most_of_a_wide_gap(strike):
    model = models.Lognormal(vol1=0.5, vol2=0.5, correlation=0.9)
    lower, best, price = (
        spread(e, strike=strike).NPV() for e in (bound(model), bound(model, optimize=True), exact(model))
    )
    assert 0.0 < price - best < 0.5 * (price - lower)


def lognormal_of(row):
    return models.Lognormal(vol1=row["std_dev1"], vol2=row["std_dev2"], correlation=row["correlation"])


def test_the_lognormal_model_is_the_lognormal_engines():
    for i, row in enumerate(reference("ordinary")):
        side, model = (CALL, PUT)[i % 2], lognormal_of(row)
        for engine, formula in (
            (bound(model, row), formulas.bjerksund_stensland),
            (exact(model, row), formulas.spread),
        ):
            assert spread(engine, "plain", side, row["strike"]).NPV() == pytest.approx(
                formula(side, *market_of(row)), abs=1e-10 * scale_of(row)
            )


def test_on_hard_rows_the_exact_engine_is_honest_or_refuses():
    rows, priced = reference("edge") + reference("hard")[::8], 0
    for row in rows:
        for kind, column in (("plain", "call"), ("cash", "digital_call")):
            option = spread(exact(lognormal_of(row), row), kind, CALL, row["strike"], 1.0)
            try:
                assert abs(option.NPV() - row[column]) <= option.errorEstimate() < 1e-7 * scale_of(row)
                priced += 1
            except ValueError as error:
                assert "converge" in str(error)
    assert priced > 1.7 * len(rows)


@pytest.mark.parametrize("name", ["stochastic_volatility", "normal_jumps", "laplace_jumps"])
@pytest.mark.parametrize("days", [7, 10957])
def test_zero_tiny_and_negative_strikes_from_days_to_decades(name, days):
    def price(engine, strike, side=CALL):
        return spread(engine(MODELS[name]), side=side, strike=strike, expiry=TODAY + days).NPV()

    at_zero = price(bound, 0.0)
    assert [price(exact, strike) for strike in (-1e-9, 0.0, 1e-9)] == pytest.approx([at_zero] * 3, abs=2e-9)
    for strike in (-5.0, 5.0):
        assert 0.0 <= price(exact, strike, PUT) - price(bound, strike, PUT) + 1e-9 < 0.01 * at_zero


@pytest.mark.parametrize(("days", "sigma", "rho"), [(365, 0.3, -0.6), (3650, 1.0, -0.7), (3650, 1.5, 0.3)])
@pytest.mark.parametrize(("spot2", "scale2"), [(1e-9, 0.5), (20.0, 0.0)])
def test_a_negligible_second_leg_leaves_heston(days, sigma, rho, spot2, scale2):
    stock = Stock(rate=0.03, dividend=0.01)
    heston = ql.HestonModel(
        ql.HestonProcess(stock.rates, stock.dividends, ql.QuoteHandle(stock.spot), 0.04, 1.0, 0.05, sigma, rho)
    )
    model = models.StochasticVolatility.from_heston(heston, scale2=scale2, correlation=0.2, variance_correlation2=0.1)
    second, expiry = Stock(spot2, rate=0.03, dividend=0.03).process, TODAY + days
    native = vanilla(ql.AnalyticHestonEngine(heston, 1e-12, 100_000), strike=90.0 + spot2, expiry=expiry)
    options = [
        spread(e(stock.process, second, model=model), strike=90.0, expiry=expiry)
        for e in (qlext.FourierSpreadEngine, qlext.CaldanaFusaiSpreadEngine)
    ]
    for _ in range(2):
        assert [option.NPV() for option in options] == pytest.approx([native.NPV()] * 2, abs=1e-7)
        heston.setParams([0.06, 1.2, sigma, rho, 0.03])


def simulate(model, paths, random):
    """Log-returns over one year, up to drift."""

    def normals(correlation):
        first, other = random.standard_normal((2, paths))
        return np.array([first, correlation * first + math.sqrt(1.0 - correlation**2) * other])

    if isinstance(model, models.VarianceGamma):
        shapes = model.rate * np.array([[model.weight], [1.0 - model.weight], [1.0 - model.weight]])
        parts = random.gamma(shapes, 1.0 / model.a_plus, (3, paths)) - random.gamma(
            shapes, 1.0 / model.a_minus, (3, paths)
        )
        return parts[0] + parts[1:]
    if isinstance(model, models.StochasticVolatility):
        a, b, steps = model.variance_correlation1, model.variance_correlation2, 100
        root = np.linalg.cholesky([[1.0, model.correlation, a], [model.correlation, 1.0, b], [a, b, 1.0]])
        x, v, scales = np.zeros((2, paths)), np.full(paths, model.v0), np.array([[model.scale1], [model.scale2]])
        for _ in range(steps):
            variance = np.maximum(v, 0.0) / steps
            moves = np.sqrt(variance) * (root @ random.standard_normal((3, paths)))
            x += scales * moves[:2] - 0.5 * scales**2 * variance
            v += model.kappa * (model.theta / steps - variance) + model.sigma * moves[2]
        return x
    x = np.array([[model.vol1], [model.vol2]]) * normals(model.correlation)
    if isinstance(model, models.JumpDiffusion):
        for rate, means, deviations, correlation in (
            (
                model.common_rate,
                (model.common_mean1, model.common_mean2),
                (model.common_std_dev1, model.common_std_dev2),
                model.common_correlation,
            ),
            (model.rate1, (model.mean1, 0.0), (model.std_dev1, 0.0), 0.0),
            (model.rate2, (0.0, model.mean2), (0.0, model.std_dev2), 0.0),
        ):
            count = random.poisson(rate, paths)
            clock = count if model.jump_law == "normal" else random.gamma(count)
            x += np.outer(means, clock) + np.outer(deviations, np.sqrt(clock)) * normals(correlation)
    return x


ROUGH = {"common_rate": 1.0, "common_mean1": -0.15, "common_std_dev2": 0.15, "rate2": 0.8, "mean2": 0.1}


@pytest.mark.parametrize(
    "model",
    [
        MODELS["lognormal"],
        dataclasses.replace(MODELS["stochastic_volatility"], sigma=0.35, v0=0.06),
        dataclasses.replace(MODELS["variance_gamma"], a_plus=14.0, a_minus=8.0, rate=4.0),
        dataclasses.replace(MODELS["normal_jumps"], **ROUGH),
        dataclasses.replace(MODELS["laplace_jumps"], **ROUGH),
    ],
    ids=MODELS,
)
def test_each_model_against_a_simulation_of_its_dynamics(model):
    growth = np.exp(simulate(model, 150_000, np.random.default_rng(5)))
    ends = np.array([100.0, -96.0]) @ (growth / growth.mean(axis=1, keepdims=True))
    for kind, side, strike, paid in (
        ("plain", CALL, 25.0, np.maximum(ends - 25.0, 0.0)),
        ("cash", PUT, -10.0, ends < -10.0),
    ):
        assert spread(exact(model), kind, side, strike, 1.0).NPV() == pytest.approx(
            paid.mean(), abs=4.0 * paid.std() / math.sqrt(len(paid))
        )


def variance_gamma(a_plus, power):
    return Own(lambda u1, u2, t: ((1 - 1j * u1 / a_plus) * (1 + 1j * u1 / 9) * (1 + u2**2 / 99)) ** -power)


@pytest.mark.parametrize("engine", [exact, bound])
@pytest.mark.parametrize(
    ("model", "days", "words"),
    [
        (variance_gamma(0.8, 10), 365, "moment"),
        (variance_gamma(0.99, 4), 365, "moment"),
        (Own(lambda u1, u2, t: u1 * np.nan), 365, "NaN"),
        (Own(lambda u1, u2, t: np.where(abs(u1) < 3, np.exp(-0.02 * (u1**2 + u2**2)), np.nan)), 365, "NaN"),
        (Own(lambda u1, u2, t: 1.01 * np.exp(-0.02 * (u1**2 + u2**2))), 365, "origin"),
    ],
)
def test_a_model_that_cannot_be_priced_says_why(engine, model, days, words):
    with pytest.raises(ValueError, match=words):
        spread(engine(model), expiry=TODAY + days).NPV()


def test_a_narrow_strip_is_found_and_a_damping_outside_it_is_refused():
    model = variance_gamma(1.2, 4)
    reference_value = spread(bound(model, damping=0.02)).NPV()
    assert spread(bound(model)).NPV() == pytest.approx(reference_value, abs=1e-9)
    with pytest.raises(ValueError, match="damping"):
        spread(bound(model, damping=0.5)).NPV()


@pytest.mark.parametrize(
    ("name", "change", "words"),
    [
        ("lognormal", {"vol1": -0.1}, r"vol1 is -0\.1"),
        ("variance_gamma", {"a_plus": 1.0}, "a_plus"),
        ("stochastic_volatility", {"correlation": 0.9}, "correlation is 0.9"),
        ("laplace_jumps", {"std_dev1": 2.0}, "moment"),
        ("normal_jumps", {"jump_law": "kou"}, "jump_law"),
    ],
)
def test_models_are_checked_and_immutable(name, change, words):
    with pytest.raises(ValueError, match=words):
        dataclasses.replace(MODELS[name], **change)
    with pytest.raises(AttributeError):
        setattr(MODELS[name], *next(iter(change.items())))


def poisson_mixture(model, time, side, strike, formula):
    """Given the number of common jumps, the legs are lognormal."""
    n = np.arange(80)
    s1, s2 = (
        np.sqrt(time * vol**2 + n * jump**2)
        for vol, jump in ((model.vol1, model.common_std_dev1), (model.vol2, model.common_std_dev2))
    )
    covariance = (
        time * model.correlation * model.vol1 * model.vol2
        + n * model.common_correlation * model.common_std_dev1 * model.common_std_dev2
    )
    chance = stats.poisson.pmf(n, model.common_rate * time)
    g1, g2 = (
        np.exp(n * (m + 0.5 * s**2))
        for m, s in ((model.common_mean1, model.common_std_dev1), (model.common_mean2, model.common_std_dev2))
    )
    return chance @ formula(
        side, strike, 100.0 * g1 / (chance @ g1), 96.0 * g2 / (chance @ g2), s1, s2, covariance / (s1 * s2)
    )


@pytest.mark.parametrize("seed", range(12))
def test_jumps_against_a_poisson_mixture_of_lognormal_prices(seed):
    uniform = np.random.default_rng(seed).uniform
    days, strike, side = (
        int(10 ** uniform(0.3, 4.0)),
        uniform(-1.0, 1.0) * 10 ** uniform(-3.0, 2.0),
        (CALL, PUT)[seed % 2],
    )
    model = models.JumpDiffusion(
        vol1=uniform(0.1, 0.4),
        vol2=uniform(0.1, 0.4),
        correlation=uniform(-0.9, 0.95),
        common_rate=10 ** uniform(-4.0, -0.3),
        common_mean1=uniform(-0.5, 0.2),
        common_mean2=uniform(-0.5, 0.2),
        common_std_dev1=uniform(0.0, 0.2),
        common_std_dev2=uniform(0.0, 0.2),
        common_correlation=uniform(-1.0, 1.0),
    )
    for kind, formula in (("cash", formulas.digital_spread), ("plain", formulas.spread)):
        expected = poisson_mixture(model, days / 365, side, strike, formula)
        option = spread(exact(Own(model.characteristic_function)), kind, side, strike, 1.0, TODAY + days)
        assert abs(option.NPV() - expected) <= option.errorEstimate() + 1e-11
    lower, best = (
        spread(bound(model, optimize=way), "plain", side, strike, expiry=TODAY + days).NPV() for way in (False, True)
    )
    assert lower <= best <= expected + 1e-9


SHARP = models.VarianceGamma(a_plus=10.0, a_minus=8.0, weight=0.8, rate=4.0)
FUTURES = {"forward1": 80.0, "forward2": 72.0}


@pytest.mark.parametrize("days", [1, 14, 60, 150])
def test_sharp_laws_from_one_day(days):
    def priced(engine, strike=8.0, kind="plain"):
        return spread(engine, kind, CALL, strike, 1.0, TODAY + days)

    rough, own = (
        qlext.FourierSpreadEngine(*processes_for(FUTURES), model=SHARP, tolerance=1e-5),
        Own(SHARP.characteristic_function),
    )
    at_zero = priced(rough, 0.0)  # where the bound is exact, by quite another method
    assert abs(at_zero.NPV() - priced(bound(SHARP, FUTURES), 0.0).NPV()) < at_zero.errorEstimate() < 152e-5
    lower, best, price = (priced(e).NPV() for e in (bound(SHARP, FUTURES), bound(SHARP, FUTURES, optimize=True), rough))
    assert 0.97 * price < lower <= best <= price + priced(rough).errorEstimate()
    assert priced(bound(own, FUTURES)).NPV() == pytest.approx(lower, abs=1e-6)
    assert days != 60 or price == pytest.approx(1.777, abs=0.005)
    slope = (priced(rough, 8.95).NPV() - priced(rough, 9.05).NPV()) / 0.1
    assert priced(rough, 9.0, "cash").NPV() == pytest.approx(slope, abs=3e-4)


@pytest.mark.parametrize("days", [1, 10])
def test_greeks_beside_a_sharp_peak_are_the_chances_of_exercise(days):
    random, years = np.random.default_rng(4), days / 365
    logs = simulate(dataclasses.replace(SHARP, rate=4.0 * years), 1_000_000, random)
    first, second = np.exp(logs) * (0.9 * 1.125) ** (4.0 * years)
    exercised = 80.0 * first - 72.0 * second > 8.0
    expected = [(first * exercised).mean(), -(second * exercised).mean(), -exercised.mean()]
    engine = qlext.FourierSpreadEngine(*processes_for(FUTURES), model=SHARP, tolerance=1e-5)
    option, digital = (spread(engine, kind, CALL, 8.0, 1.0, TODAY + days) for kind in ("plain", "cash"))
    assert [option.delta1(), option.delta2(), option.strikeSensitivity()] == pytest.approx(expected, abs=2e-3)
    assert digital.NPV() == pytest.approx(-option.strikeSensitivity(), abs=1e-4)
    lower = spread(bound(SHARP, FUTURES), "plain", CALL, 8.0, 1.0, TODAY + days)
    by_scale = 80.0 * lower.delta1() + 72.0 * lower.delta2() + 8.0 * lower.strikeSensitivity()
    assert by_scale == pytest.approx(lower.NPV(), abs=1e-3)


def test_a_digital_struck_on_the_peak_itself():
    engine = qlext.FourierSpreadEngine(*processes_for({"forward1": 80.0, "forward2": 80.0}), model=SHARP)
    call, put = (spread(engine, "cash", side, 0.0, 1.0, TODAY + 5) for side in (CALL, PUT))
    assert call.NPV() == put.NPV() == 0.5
    with pytest.raises(qlext.PricingError, match="cusp"):
        call.delta1()
    with pytest.raises(qlext.PricingError, match="its error is"):
        spread(engine, "cash", CALL, 1e-12, 1.0, TODAY + 5).NPV()


def test_the_mixture_is_the_series_where_both_work():
    from qlext.formulas._fourier.mixture import GammaMixture

    for digital, kind in ((False, "plain"), (True, "cash")):
        value, error = GammaMixture(MODELS["variance_gamma"], 1.0, 1e-7).price(1.0, 4.0, 100.0, 96.0, digital)
        assert abs(value - spread(exact(MODELS["variance_gamma"]), kind, CALL, 4.0, 1.0).NPV()) < error


@pytest.mark.parametrize("tolerance", [1e-4, 1e-6])
@pytest.mark.parametrize("kind", ["plain", "cash"])
def test_a_looser_tolerance_is_met_honestly(tolerance, kind):
    model = dataclasses.replace(MODELS["stochastic_volatility"], sigma=0.6)
    rough, fine = (
        spread(qlext.FourierSpreadEngine(*processes_for(LEGS), model=model, tolerance=x), kind, CALL, 15.0, 1.0)
        for x in (tolerance, 1e-9)
    )
    assert abs(rough.NPV() - fine.NPV()) < rough.errorEstimate() < tolerance * (211.0 if kind == "plain" else 1.0)


def test_a_kept_series_never_outlives_its_model():
    model = Own(MODELS["lognormal"].characteristic_function)
    engine = exact(model)
    first = [spread(engine, strike=strike).NPV() for strike in (4.0, 9.0)]
    assert first[1] == spread(exact(model), strike=9.0).NPV()
    model.function = JUMPS.characteristic_function
    assert spread(engine).NPV() == spread(exact(model)).NPV() != first[0]
