"""Uncertain parameters, against distributions whose images are known."""

import math
from concurrent.futures import ThreadPoolExecutor

import jsonschema
import pytest
import yaml
from scipy import special, stats

import smp
from tests.helpers import model_of, run, run_json

LOGNORMAL_RATES = """\
    parameters: {lam: 0.001, mu: 0.1}
    uncertain:
      lam: lognormal(mu=log(0.001), sigma=0.6)
      mu: lognormal(mu=log(0.1), sigma=0.3)
    states: {working: up, broken: failed}
    transitions:
      - {from: working, to: broken, rate: lam}
      - {from: broken, to: working, rate: mu}
    measures:
      odds: unavailability/availability
      log_odds: log(odds)
"""
ODDS = stats.lognorm(0.45**0.5, scale=0.01)
TRUTHS = {
    "mean": ODDS.mean(),
    "sd": ODDS.std(),
    "5%": ODDS.ppf(0.05),
    "median": 0.01,
    "95%": ODDS.ppf(0.95),
    "share of lam": math.expm1(0.36) / math.expm1(0.45),
    "share of mu": math.expm1(0.09) / math.expm1(0.45),
}


def figures_of(measures):
    own = measures["odds"]
    return [own["mean"], own["sd"], *own["quantiles"].values(), *own["variance_shares"].values()]


def test_a_ratio_of_lognormals_is_lognormal():
    result = smp.uncertainty(model_of(LOGNORMAL_RATES), seed=3)
    pairs = zip(TRUTHS.values(), figures_of(result.measures), figures_of(result.errors))
    for truth, value, error in pairs:
        assert abs(value - truth) < 2 * error < 0.1 * truth


def test_correlated_parameters():
    model = model_of(LOGNORMAL_RATES + "    correlations: {lam: {mu: 0.5}}")
    own = smp.uncertainty(model, measures="log_odds", draws=4096).measures["log_odds"]
    assert own["sd"] == pytest.approx(0.27**0.5, rel=5e-3)
    assert own["variance_shares"] == pytest.approx({"lam": 0.75, "mu": 0}, abs=5e-3)


@pytest.mark.parametrize(
    ("distribution", "quantiles"),
    [
        ("gamma(shape=3, rate=2)", stats.gamma(3, scale=0.5).ppf([0.05, 0.5, 0.95])),
        ("empirical(values=[1, 2, 3])", [1, 2, 3]),
        (stats.norm(-4, 2), stats.norm(-4, 2).ppf([0.05, 0.5, 0.95])),
        ("uniform(low=0.9*x, high=1.1*x)", [9.1, 10, 10.9]),
    ],
)
def test_any_distribution_serves(distribution, quantiles):
    model = model_of(LOGNORMAL_RATES)
    model.add_parameter("x", 10)
    model.add_uncertain("x", distribution)
    (own,) = smp.uncertainty(model, measures="x", draws=2048).measures.values()
    assert list(own["quantiles"].values()) == pytest.approx(list(quantiles), abs=0.03)
    assert own["variance_shares"]["x"] == pytest.approx(1, abs=2e-3)


def test_invalid_draws_are_counted():
    model = model_of(LOGNORMAL_RATES)
    model.uncertain["mu"] = "scipy.norm(loc=0.1, scale=0.1)"
    result = smp.uncertainty(model, draws=1024)
    assert result.invalid_draws == pytest.approx(1024 * special.ndtr(-1), abs=8)
    assert "of 1,024 draws" in result.warnings[0] and "its rate is -" in result.warnings[0]


def test_a_set_parameter_is_held_and_workers_change_nothing():
    model = model_of(LOGNORMAL_RATES)
    alone = smp.uncertainty(model, {"mu": 1}, draws=256)
    assert alone.measures["odds"]["quantiles"][0.5] == pytest.approx(0.001, rel=0.03)
    assert "'mu' is held" in alone.warnings[0]
    with ThreadPoolExecutor(2) as pool:
        assert (
            smp.uncertainty(model, {"mu": 1}, draws=256, executor=pool).to_dict() == alone.to_dict()
        )


def test_how_sure_the_best_policy_is():
    """lam*x + 1/x is least at 1/sqrt(lam)."""
    model = model_of(LOGNORMAL_RATES)
    model.add_measure("cost", "x*failure_frequency/availability + 1/x")
    model.add_parameter("x", 1000**0.5)
    found = smp.uncertainty(model, minimize="cost", vary={"x": (1, 1000)}, draws=32).to_pandas()
    assert found["best x"].to_numpy() == pytest.approx(found["lam"] ** -0.5, rel=1e-5)
    assert found["regret"].to_numpy() == pytest.approx(found["cost"] - 2 * found["lam"] ** 0.5)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("  mu: logn", "  mue: logn", ":4:.*did you mean 'mu'"),
        ("sigma=0.3", "sigma=-1", ":4:.*sigma"),
        ("lognormal(mu=log(0.1), sigma=0.3)", "normal(mean=-1, sd=1)", ":4:.*scipy.norm"),
        ("    states", "    correlations: {lam: {mu: 2}}\n    states", ":5:.*-1 to 1"),
    ],
)
def test_a_bad_distribution_gets_its_line(old, new, words):
    with pytest.raises(smp.ModelError, match=words):
        model_of(LOGNORMAL_RATES.replace(old, new))


def test_the_distributions_survive_every_form_and_reach_the_report(tmp_path):
    model = model_of(LOGNORMAL_RATES + "    correlations: {lam: {mu: 0.5}}")
    smp.save(model, path := tmp_path / "model.yaml")
    assert smp.load(path) == model == smp.Model.from_networkx(model.to_networkx(flat=True))
    jsonschema.validate(yaml.safe_load(path.read_text()), yaml.safe_load(run("schema")[1]))
    found = run_json("uncertainty", path, "--draws", 64, "--plot", tmp_path / "spread.svg")
    assert list(found["errors"]["mtsf"]["quantiles"]) == ["0.05", "0.5", "0.95"]
    assert "<h2>Uncertainty</h2><p" in smp.report(model)
    assert "no parameter is uncertain" in run("uncertainty", "post-repair")[2]


@pytest.mark.parametrize(
    ("measure", "share"),
    [
        ("1 if a > 0.9 else 0", 1),
        ("(1 if a > 0.9 else 0) + b", 0.09 / (0.09 + 1 / 12)),
        ("floor(40*a) - 2*floor(20*a) + b", 0.25 / (0.25 + 1 / 12)),
    ],
)
def test_the_variance_share_of_a_measure_that_jumps(measure, share):
    model = model_of(f"""\
        parameters: {{a: 0.5, b: 0.5}}
        uncertain: {{a: "uniform(low=0, high=1)", b: "uniform(low=0, high=1)"}}
        states: {{good: up, bad: failed}}
        transitions: [{{from: good, to: bad, rate: 1}}]
        measures: {{y: {measure}}}
    """)
    result = smp.uncertainty(model, measures="y", draws=1024)
    found, error = (own["y"]["variance_shares"]["a"] for own in (result.measures, result.errors))

    assert abs(found - share) <= min(error + 1e-12, 0.04)


def test_the_scatter_of_a_long_tail_is_not_fitted_as_jumps():
    model, truth = model_of(LOGNORMAL_RATES), TRUTHS["share of lam"]
    shares = [figures_of(smp.uncertainty(model, seed=k, draws=2048).measures)[-2] for k in range(6)]
    assert abs(sum(shares) / len(shares) - truth) < 0.01
