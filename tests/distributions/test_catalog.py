"""One suite over every family, against SciPy's distributions."""

import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import integrate, stats

import smp
from smp.distributions import catalog
from smp.distributions.text import build_distribution
from smp.expressions.syntax import parse
from tests.helpers import alternating, assert_honest, race

GOMPERTZ = stats.gompertz(2 / 3, scale=1 / 0.3)
GOMPERTZ.mean = lambda: integrate.quad(GOMPERTZ.sf, 0, 20, epsabs=1e-13)[0]  # SciPy's is rough
CONTINUOUS = {
    "exponential(rate=0.5)": stats.expon(scale=2),
    "exponential(mean=2, shift=1)": stats.expon(1, 2),
    "weibull(shape=0.4, scale=2)": stats.weibull_min(0.4, scale=2),
    "weibull(shape=0.5, scale=2, shift=0.5)": stats.weibull_min(0.5, 0.5, 2),
    "gamma(shape=0.3, rate=0.5)": stats.gamma(0.3, scale=2),
    "gamma(shape=80, scale=0.02)": stats.gamma(80, scale=0.02),
    "erlang(stages=3, rate=2)": stats.gamma(3, scale=0.5),
    "lognormal(mu=0.2, sigma=1.5)": stats.lognorm(1.5, scale=np.exp(0.2)),
    "lognormal(mean=2, sd=2)": stats.lognorm(np.sqrt(np.log(2)), scale=np.sqrt(2)),
    "inverse_gaussian(mean=2, shape=3)": stats.invgauss(2 / 3, scale=3),
    "uniform(low=0.5, high=3)": stats.uniform(0.5, 2.5),
    "lomax(shape=2.5, scale=3)": stats.lomax(2.5, scale=3),
    "normal(mean=2, sd=1.5)": stats.truncnorm(-4 / 3, np.inf, 2, 1.5),
    "normal(mean=2.2, sd=0.25)": stats.truncnorm(-8.8, np.inf, 2.2, 0.25),
    "loglogistic(shape=2.5, scale=2)": stats.fisk(2.5, scale=2),
    "gompertz(shape=0.3, rate=0.2)": GOMPERTZ,
    "downton(given=2, rate_x=0.7, rate_y=1.5, correlation=0.6)": stats.ncx2(2, 1.68, scale=1 / 3),
    "phase_type(initial=[1, 0], generator=[[-2, 2], [0, -2]])": stats.gamma(2, scale=0.5),
    "mixture(laws=[uniform(low=0,high=1),uniform(low=1,high=4)],weights=[.25,.75])": stats.uniform(
        0, 4
    ),
    "scipy.beta(a=0.5, b=0.5, scale=3)": stats.beta(0.5, 0.5, scale=3),
    "scipy.truncnorm(a=-2, b=inf, loc=2)": stats.truncnorm(-2, np.inf, loc=2),
}
WHOLE = {
    "geometric(p=0.3)": stats.geom(0.3),
    "negative_binomial(successes=2.5, p=0.4)": stats.nbinom(2.5, 0.4),
    "discrete_weibull(q=0.7, shape=1)": stats.geom(0.3),
    "empirical(values=[3, 1, 2])": stats.randint(1, 4),
    "deterministic(2)": stats.rv_discrete(values=([2], [1]))(),
    "scipy.poisson(mu=2, loc=1)": stats.poisson(2, 1),
}
ALL = CONTINUOUS | WHOLE
TIMES = np.array([0.01, 0.7, 1.0, 1.6, 2.0, 2.9, 11.0])


@pytest.mark.parametrize("text", ALL)
def test_functions_mean_and_samples(text):
    distribution, twin = build_distribution(parse(text), {}, text), ALL[text]
    assert distribution.survival(TIMES) == pytest.approx(twin.sf(TIMES), rel=1e-11, abs=1e-300)
    if text in WHOLE:
        assert distribution.mass(TIMES) == pytest.approx(twin.pmf(TIMES), rel=1e-12)
    else:
        assert distribution.density(TIMES + 1e-3) == pytest.approx(
            twin.pdf(TIMES + 1e-3), rel=1e-10
        )
        logs = twin.logpdf(TIMES + 1e-3)
        assert distribution.log_density(TIMES + 1e-3) == pytest.approx(logs, rel=1e-9, abs=1e-9)
    assert np.exp(-distribution.cumulative_hazard(TIMES)) == pytest.approx(
        twin.sf(TIMES), rel=1e-10
    )
    assert distribution.mean() == pytest.approx(twin.mean(), rel=1e-12)
    drawn = distribution.sample(np.random.default_rng(1), 40_000)
    assert (drawn[:, None] > TIMES).mean(axis=0) == pytest.approx(twin.sf(TIMES), abs=0.012)


@pytest.mark.parametrize("text", ALL)
def test_race_with_a_fixed_delay_in_both_solvers(text):
    model, twin = race(text, "deterministic(2.25)"), ALL[text]
    assert smp.solve(model).embedded_matrix["racing"]["won"] == pytest.approx(
        twin.sf(2.25), rel=1e-9
    )
    model.add_measure("share", "frequency(second) / frequency(first, second)")
    simulated = smp.simulate(model, precision=0.02, budget=1e6)
    assert abs(simulated.measures["share"] - twin.sf(2.25)) <= 2 * simulated.errors["share"]


@pytest.mark.parametrize("text", ALL)
def test_mean_through_the_engine(text):
    result = smp.solve(alternating(text, "deterministic(1)"))
    assert_honest(result.mtsf, result.errors["mtsf"] + 1e-13, ALL[text].mean(), rtol=1e-8)


def test_a_normal_distribution_warns_when_much_is_cut_off():
    (warning,) = smp.solve(alternating("normal(mean=2, sd=1)", "deterministic(1)")).warnings
    assert "2.3% of this normal distribution lies below 0" in warning
    assert not smp.solve(alternating("normal(mean=3, sd=1)", "deterministic(1)")).warnings


def test_python_distributions_and_frozen_scipy_distributions():
    distributions = [
        smp.Weibull(shape=2, scale=24),
        stats.weibull_min(2, scale=24),
        "Weibull(SHAPE=2, scale=24)",
    ]
    for distribution in distributions:
        assert smp.solve(alternating(distribution, smp.Deterministic(1))).mtsf == pytest.approx(
            12 * np.sqrt(np.pi), rel=1e-10
        )


@pytest.mark.parametrize(
    "text",
    ["exponential(rate=0)", "weibull(shape=2, scale=inf)", "deterministic(inf)", "geometric(p=0)"],
)
def test_never(text):
    result = smp.solve(alternating(text, "deterministic(1)"))
    assert (result.availability, result.mtsf) == (1, np.inf)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("exponential(100)", r"rate=.*mean="),
        ("weibul(shape=2, scale=1)", "did you mean 'weibull'"),
        ("weibull(shape=2, rate=1)", "no argument 'rate'"),
        ("weibull(shape=-2, scale=1)", "shape is -2"),
        ("erlang(stages=2.5, rate=1)", "whole number"),
        ("uniform(low=2, high=1)", "low <= high"),
        ("scipy.norm(loc=5)", "can be negative"),
        ("scipy.test()", "no distribution"),
        ("mixture(laws=[deterministic(1)], weights=[0.9])", "sum to 0.9"),
        ("phase_type(initial=[1], generator=[[0]])", "never ends"),
    ],
)
def test_bad_distributions(text, words):
    with pytest.raises(smp.ModelError, match=words):
        smp.solve(alternating(text, "deterministic(1)"))


def test_every_family_has_a_line_above():
    assert {text.partition("(")[0] for text in ALL} >= set(catalog.NAMES)


def test_a_new_distribution_is_one_class_in_one_file(tmp_path):
    shutil.copytree(Path(smp.__file__).parent, tmp_path / "smp", ignore=lambda *_: ["__pycache__"])
    lomax = (tmp_path / "smp/distributions/families/lomax.py").read_text("utf-8")
    (tmp_path / "smp/distributions/families/pareto_two.py").write_text(
        lomax.replace("Lomax", "ParetoTwo")
    )
    script = (
        "from smp import *; m = Model(); m.add_state('a'); m.add_state('b', 'failed'); "
        "m.add_transition('a', 'b', clock='pareto_two(shape=3, scale=4)'); "
        "print(solve(m).mtsf)"
    )
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True)
    assert float(done.stdout) == pytest.approx(2), done.stderr
