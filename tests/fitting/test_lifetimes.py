"""`lifetimes` against SciPy's distributions, closed forms and nested root finding."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import smp
from smp.fitting.nonparametric import kaplan_meier, turnbull
from tests.fitting.test_likelihoods import assert_maximum
from tests.fitting.test_profile import FALL, profile_ends, weibull_log_likelihood
from tests.helpers import run, run_json

SCIPYS = {
    "exponential": lambda rate: stats.expon(scale=1 / rate),
    "weibull": lambda shape, scale: stats.weibull_min(shape, scale=scale),
    "lognormal": lambda mu, sigma: stats.lognorm(sigma, scale=np.exp(mu)),
    "gamma": lambda shape, rate: stats.gamma(shape, scale=1 / rate),
    "loglogistic": lambda shape, scale: stats.fisk(shape, scale=scale),
    "normal": lambda mean, sd: stats.truncnorm(-mean / sd, np.inf, mean, sd),
    "gompertz": lambda shape, rate: stats.gompertz(rate / shape, scale=1 / shape),
    "inverse_gaussian": lambda mean, shape: stats.invgauss(mean / shape, scale=shape),
    "lomax": lambda shape, scale: stats.lomax(shape, scale=scale),
}


def mixed_table(lives, rng):
    """Late entries, survivors, failures at known ages and between visits, and counts."""
    entry = rng.uniform(0, 400, len(lives)) * (rng.random(len(lives)) < 0.4)
    entry, lives = entry[lives > entry], lives[lives > entry]
    end, is_seen = entry + rng.uniform(500, 3000, len(lives)), rng.random(len(lives)) < 0.6
    visit = entry + 300 * np.floor((lives - entry) / 300)
    lower = np.where(lives > end, end, np.where(is_seen, lives, visit))
    upper = np.where(lives > end, np.inf, np.where(is_seen, lives, visit + 300))
    return {"entry": entry, "lower": lower, "upper": upper, "count": rng.integers(1, 4, len(end))}


def log_likelihood_of(table, life):
    entry, lower, upper, count = table.values()
    chances = np.where(lower == upper, life.pdf(lower), life.sf(lower) - life.sf(upper))
    return count @ np.log(chances / life.sf(entry))


@pytest.mark.parametrize("name", SCIPYS)
def test_every_family_on_every_kind_of_row(name):
    rng = np.random.default_rng(1)
    lives = 2000 * rng.pareto(3, 80) if name == "lomax" else 1000 * rng.weibull(2, 80)
    fit = smp.lifetimes(table := mixed_table(lives, rng), distribution=name).fits[name]
    assert_maximum(type("Fit", (), fit), lambda x: log_likelihood_of(table, SCIPYS[name](*x)), 5e-4)
    life = SCIPYS[name](**fit["parameters"])
    assert [fit["mean_life"], fit["b10_life"]] == pytest.approx([life.mean(), life.ppf(0.1)])
    assert fit["aic"] == 2 * len(fit["parameters"]) - 2 * fit["log_likelihood"]
    model = smp.Model()
    model.add_state("on", "up")
    model.add_state("off", "failed")
    model.add_transition("on", "off", clock=fit["text"])
    assert smp.solve(model).mtsf == pytest.approx(life.mean(), rel=1e-4)


@pytest.mark.parametrize(
    ("times", "failures"),
    [([31, 58, 77, 120, 90, 90, 90, 40], 4), ([0.2, 35], 2), ([12, 40, *[50] * 300], 2)],
)
def test_likelihood_ratio_intervals_from_few_failures(times, failures):
    times, failed = np.array(times, float), np.arange(len(times)) < failures
    result = smp.lifetimes(times, failed, distribution="weibull")
    fit, shape = result.fits["weibull"], np.log(result.fits["weibull"]["parameters"]["shape"])
    units = {"b10_life": lambda k: (-np.log(0.9)) ** (1 / k), "scale": lambda k: 1}
    for name, unit in units.items():

        def by_value(x, k, unit=unit):
            return weibull_log_likelihood(times, failed, np.exp(k), np.exp(x) / unit(np.exp(k)))

        ends = profile_ends(by_value, np.log((fit | fit["parameters"])[name]), shape, 3.5)
        assert np.log(fit["intervals"][name]) == pytest.approx(ends, abs=1e-3)
    assert "too narrow" in result.warnings[-1]


def test_an_exponential_life_has_closed_forms():
    times, failed = [3, 9, 20, 8], [1, 1, 0, 0]
    wald = smp.lifetimes(times, failed, intervals="wald").fits["exponential"]
    assert wald["intervals"]["mean_life"] == pytest.approx(20 * np.exp([-1.385904, 1.385904]), 1e-4)
    ratios = 20 / np.array(
        smp.lifetimes(times, failed).fits["exponential"]["intervals"]["mean_life"]
    )
    assert 2 * (np.log(ratios) - ratios + 1) == pytest.approx([-FALL] * 2, abs=1e-5)


def test_no_failures_give_only_a_bound():
    result = smp.lifetimes([100, 200, 300], [0, 0, 0])
    assert list(result.fits) == ["exponential"] and "no life" in result.not_fitted["weibull"]
    ends = result.fits["exponential"]["intervals"]["mean_life"]
    assert ends == pytest.approx([600 / np.log(20), np.inf], rel=1e-3)
    with pytest.raises(smp.ModelError, match="no life has ended"):
        result.fitted_model  # noqa: B018


@pytest.mark.parametrize(
    "table",
    [
        {"time": [7, 7, 7], "failed": [1, 1, 1]},
        {"time": [3, 5, 9], "failed": [0, 0, 1]},
        {"lower": [0, 10], "upper": [10, np.inf], "count": [4, 6]},
    ],
)
def test_lives_with_no_spread_fit_no_shape(table):
    assert list(smp.lifetimes(table).fits) == ["exponential"]
    with pytest.raises(smp.ModelError, match="no spread"):
        smp.lifetimes(table, distribution="Weibull")


def test_a_failure_at_age_zero_is_within_the_resolution():
    result = smp.lifetimes([0, 3, 4, 11], failed="all", distribution="weibull")
    table = {"entry": 0, "lower": np.array([0, 3, 4, 11]), "upper": np.array([1, 3, 4, 11])}
    table["count"] = np.ones(4)
    fit = type("Fit", (), result.fits["weibull"])
    assert_maximum(fit, lambda x: log_likelihood_of(table, SCIPYS["weibull"](*x)))
    assert "shorter than 1," in result.warnings[0]


@pytest.mark.parametrize("shape", [0.6, 3, 400])
def test_a_long_table_solves_the_weibull_equations(shape):
    """A few very early survivors make the bins far too wide for the greatest shape."""
    rng = np.random.default_rng(2)
    lives, ends = rng.weibull(shape, 20_000), 10 ** rng.uniform(-8, 8, 20_000)
    times, failed = np.minimum(lives, ends), lives < ends
    logs = np.log(times)

    def score(k):
        return 1 / k + logs[failed].mean() - np.average(logs, weights=np.exp(k * logs))

    k = optimize.brentq(score, shape / 2, 2 * shape)
    scale = (np.exp(k * logs).sum() / failed.sum()) ** (1 / k)
    fit = smp.lifetimes(times, failed, distribution="weibull").fits["weibull"]
    assert abs(fit["parameters"]["shape"] - k) < 1e-3 * fit["standard_errors"]["shape"]
    assert fit["log_likelihood"] == pytest.approx(
        weibull_log_likelihood(times, failed, k, scale), abs=1e-4
    )


def test_the_ranking_says_what_the_data_cannot_tell():
    rng = np.random.default_rng(3)
    many, few = (smp.lifetimes(rng.lognormal(3, 0.8, n), failed="all") for n in (3000, 12))
    assert (many.best, many.as_good, many.warnings) == ("lognormal", [], [])
    assert pickle.loads(pickle.dumps(few)).to_dict() == few.to_dict()
    assert few.as_good and "cannot tell it from" in repr(few)
    assert list(many.to_pandas()["aic"]) == sorted(fit["aic"] for fit in many.fits.values())
    two_kinds = np.append(rng.normal(20, 2, 60), rng.normal(90, 5, 60))
    assert "fits the life badly" in smp.lifetimes(two_kinds, failed="all").warnings[0]
    early = smp.lifetimes(np.minimum(lives := rng.weibull(2, 500), 0.2), lives < 0.2)
    assert "extrapolation" in early.warnings[0]


def work_orders(rng, kept_age, units=15, horizon=600, planned_every=np.inf):
    """A Weibull life of shape 3. A repair keeps this fraction of the age, and planned work none."""
    rows = []
    for unit in range(units):
        time, age, due = 0.0, 0.0, planned_every
        rows.append((unit, "PM", -1.0, 0.0))
        while True:
            failure = time + 100 * ((age / 100) ** 3 + rng.exponential()) ** (1 / 3) - age
            start, is_failure = min(failure, due), failure < due
            if start > horizon:
                break
            age, time = is_failure * kept_age * (age + start - time), start + 0.2 * rng.random()
            due = due if is_failure and due > time else time + planned_every
            rows.append((unit, "CM" if is_failure else "PM", start, time))
    return dict(zip(("unit", "type", "start", "finish"), zip(*rows)))


@pytest.mark.parametrize(("kept_age", "every"), [(0, np.inf), (0, 120), (1, np.inf), (1, 180)])
def test_work_orders_warn_when_repairs_do_not_renew(kept_age, every):
    orders = work_orders(np.random.default_rng(4), kept_age, planned_every=every)
    result = smp.lifetimes(orders, failure_type="CM", until=600, distribution="weibull")
    assert any("virtual-age" in warning for warning in result.warnings) == bool(kept_age)
    fit = result.fits["weibull"]
    if not kept_age:
        assert abs(fit["parameters"]["shape"] - 3) < 3 * fit["standard_errors"]["shape"]
        assert result.repairs["fits"]["weibull"]["mean_life"] == pytest.approx(0.1, rel=0.25)
        availability = smp.solve(result.fitted_model).availability
        assert 1 - availability == pytest.approx(0.1 / 89.3, rel=0.3)


def test_turnbulls_estimate():
    """With exact ages it is Kaplan and Meier's; with one visit each, an isotonic regression."""
    entry, ages = np.array([0, 0, 1, 0, 2.5, 0]), np.array([2, 3, 3, 4, 6, 7.0])
    failed, counts = np.array([1, 0, 1, 1, 1, 0.0]), np.array([1, 2, 1, 1, 3, 1.0])
    by_hand = np.cumprod([5 / 6, 7 / 8, 4 / 5, 1 / 4])
    assert kaplan_meier(entry, ages, failed, counts)[1] == pytest.approx(by_hand)
    survival = turnbull(entry, ages, np.where(failed, ages, np.inf), counts)[2]
    assert survival == pytest.approx(by_hand, abs=1e-4)
    lower, upper = np.array([0, 0, 0, 1, 2, 3.0]), np.array([1, 2, 3, *[np.inf] * 3])
    _, ends, survival = turnbull(0 * lower, lower, upper, np.array([4, 2, 7, 6, 8, 3.0]))
    assert ends.tolist() == [1, 3] and survival == pytest.approx([0.7, 0.3], abs=1e-4)


def test_from_a_table_to_a_best_age_in_two_commands(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    lives = 1000 * np.random.default_rng(5).weibull(3, 30)
    rows = [f"P{k},{min(life, 1100):.0f},{int(life < 1100)}" for k, life in enumerate(lives)]
    (tmp_path / "$a$.csv").write_text("\n".join(["Pump,Hours,Failed", *rows]))
    flags = "--distribution", "weibull", "-o", "pump.yaml", "--plot", "lives.svg"
    code, out, err = run("lifetimes", "$a$.csv", *flags)
    assert code == 0 and f"Read {(lives < 1100).sum()} failures and" in out and "placeholder" in err
    assert "Kaplan-Meier" in (tmp_path / "lives.svg").read_text()
    fit = run_json("lifetimes", "$a$.csv")["fits"]["weibull"]
    life = SCIPYS["weibull"](**fit["parameters"])

    def cost(age):
        return (1 + 9 * life.cdf(age)) / life.expect(lambda t: min(t, age), points=[age], ub=9e3)

    best = run_json("optimize", "pump.yaml", "--minimize", "cost", "--vary", "age=0:inf")
    age = best["parameters"]["age"]
    assert cost(age) == pytest.approx(best["measures"]["cost"]) and best["time_unit"] == "hours"
    assert cost(age) < min(cost(0.99 * age), cost(1.01 * age))
    spread = smp.uncertainty(smp.load("pump.yaml"), measures="mtsf").measures["mtsf"]["quantiles"]
    assert fit["intervals"]["mean_life"][0] < spread[0.05] < life.mean() < spread[0.95]


def test_arrays_are_checked():
    for arguments, message in [
        ({"time": [1, 2], "failed": [1]}, "differ in length"),
        ({"time": [1, np.nan], "failed": [1, 0]}, "row 1 of the table of lives"),
        ({"time": pd.Series([1, 2], [1, 0]), "failed": pd.Series([1, 0])}, "differ in their index"),
        ({"time": 5}, "one list or array"),
        ({"table": [1, 2], "distribution": "weibul"}, "did you mean 'weibull'"),
        ({"table": {"time": [1]}, "failed": [1]}, "heading of a column"),
    ]:
        with pytest.raises(smp.ModelError, match=message):
            smp.lifetimes(**arguments)
