"""SciPy's distributions against their own moments, and distributions that are Python objects."""

import gc
import pickle
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.stats._distr_params import distcont, distdiscrete

import smp
from smp.distributions.objects import claim_objects, objects_in
from smp.distributions.text import as_text
from smp.engine.transient.lifetime import Lifetime
from smp.errors import NotExactError
from smp.statespace.binding import bind
from tests.helpers import alternating, assert_honest, race

# SciPy takes milliseconds for each value of these at its own example arguments.
QUICKER = {"ksone": (10,), "kstwo": (1,), "studentized_range": (2, 1e6)}
EXAMPLES = {name: arguments for name, arguments in distcont + distdiscrete if isinstance(name, str)}
NON_NEGATIVE = {
    name: distribution
    for name, arguments in (EXAMPLES | QUICKER).items()
    if (distribution := getattr(stats, name)(*arguments)).support()[0] >= 0
}
SCIPYS_QUADRATURE = 2e-8  # where it has no formula for a moment


def lifetime(distribution):
    return Lifetime(bind(alternating(distribution, "deterministic(1)")))


@pytest.mark.parametrize("name", NON_NEGATIVE)
def test_every_non_negative_distribution_has_its_own_moments(name):
    distribution, life = NON_NEGATIVE[name], lifetime(NON_NEGATIVE[name])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        mean, deviation = np.nan_to_num(
            [distribution.mean(), distribution.std()], nan=np.inf, posinf=np.inf
        )
    if name == "studentized_range":  # √2 times a half-normal, for which SciPy's moments are wrong
        mean, deviation = 2 / np.sqrt(np.pi), np.sqrt(2 - 4 / np.pi)
    assert life.mean == pytest.approx(mean, rel=SCIPYS_QUADRATURE)
    drawn = life.chain.distributions[0].sample(np.random.default_rng(1), 3)
    assert ((drawn >= distribution.support()[0]) & (drawn <= distribution.support()[1])).all()
    if name == "zipf":
        with pytest.raises(NotExactError, match="whole numbers spreads"):
            _ = life.deviation
    else:
        assert life.deviation[0] == pytest.approx(deviation, rel=5 * SCIPYS_QUADRATURE)


@pytest.mark.parametrize(
    "distribution",
    [
        stats.geninvgauss(2.3, 1.5),
        stats.geninvgauss(-1, 0.1),
        stats.fisk(1.2, scale=5),
        stats.fisk(2),
        stats.fisk(2.1),
        stats.burr(1.5, 2),
        stats.burr12(0.5, 3),
        stats.mielke(10.4, 4.6),
        stats.mielke(2, 1.7),
        stats.loglaplace(1.5),
        stats.pareto(1.1),
    ],
    ids=lambda distribution: f"{distribution.dist.name}{distribution.args}",
)
def test_poor_far_tails_miss_no_error_bar(distribution):
    life = lifetime(distribution)
    assert_honest(*life.moments.mean, distribution.mean(), 1e-8)
    if np.isfinite(distribution.std()) and distribution.std() > 0:
        assert_honest(*life.deviation, distribution.std(), 1e-6)
    else:
        assert life.deviation[0] == np.inf


@pytest.mark.parametrize("distribution", [stats.fisk(1), stats.burr(0.8, 2), stats.invweibull(0.4)])
def test_a_distribution_with_no_mean(distribution):
    assert lifetime(distribution).mean == np.inf


def test_a_race_is_won_as_rarely_as_the_far_tail_says():
    won = smp.solve(race(stats.fisk(3), "deterministic(1e12)")).embedded_matrix["racing"]["won"]
    assert won == pytest.approx(1e-36, rel=1e-9, abs=0)


class Triangle(stats.rv_continuous):
    def _cdf(self, x):
        return x * x


class Rayleigh(stats.rv_continuous):
    def _pdf(self, x):
        return x * np.exp(-x * x / 2)


OBJECTS = {
    "subclass named like a stock distribution": (Triangle(a=0, b=1, name="uniform")(), 2 / 3),
    "subclass with a density": (Rayleigh(a=0)(loc=1, scale=2), 1 + np.sqrt(2 * np.pi)),
    "histogram": (stats.rv_histogram(([1, 3], [0, 2, 4])), 2.5),
    "uneven histogram": (stats.rv_histogram(([1, 1], [0, 1, 4]), density=False)(scale=2), 3),
    "listed values": (stats.rv_discrete(values=([0.5, 3], [0.2, 0.8])), 2.5),
    "unfrozen": (stats.expon, 1),
    "upper case": ("scipy.hypergeom(M=30, n=12, N=5, LOC=1)", 3),
    "any case": ("SciPy.Gamma(A=2, Scale=3, Shift=1)", 7),
    "one column": (smp.Empirical(values=pd.DataFrame([2.0, 4.0])), 3),
    "series": (smp.Empirical(values=pd.Series([2.0, 4.0], index=[7, 9])), 3),
}
if hasattr(stats, "Binomial"):
    OBJECTS |= {
        "newer": (stats.Uniform(a=2, b=6), 4),
        "newer, transformed": (2 * stats.exp(stats.Normal()), 2 * np.exp(0.5)),
        "newer, truncated": (stats.truncate(stats.Normal(), lb=0), np.sqrt(2 / np.pi)),
        "newer, whole": (stats.Binomial(n=10, p=0.3), 3),
    }


@pytest.mark.parametrize("kind", OBJECTS)
def test_distribution_objects_in_both_solvers(kind):
    distribution, mean = OBJECTS[kind]
    model = alternating(distribution, "deterministic(1)")
    assert smp.solve(model).mtsf == pytest.approx(mean, rel=1e-8)
    if "subclass" not in kind:  # SciPy samples those by finding a root for each value
        simulated = smp.simulate(model, precision=0.02)
        assert abs(simulated.mtsf - mean) < 2 * simulated.errors["mtsf"]


@pytest.mark.filterwarnings("ignore:the matrix subclass")
def test_a_numpy_matrix_as_a_generator():
    distribution = smp.PhaseType(
        initial=np.matrix([1, 0]), generator=np.matrix([[-1, 1], [0, -0.5]])
    )
    assert lifetime(distribution).mean == pytest.approx(3)


def test_an_object_travels_with_its_model_but_not_into_a_file(tmp_path):
    distribution = type(stats.uniform)(a=0, b=0.5, name="uniform")(scale=3)
    with pytest.raises(smp.ModelError, match="Python object"):
        smp.save(alternating(distribution, "deterministic(1)"), tmp_path / "model.yaml")
    assert not list(tmp_path.iterdir())
    distribution = type(stats.uniform)(a=0, b=1, name="mine")(scale=3)
    script = "import pickle, sys, smp; print(smp.solve(pickle.load(sys.stdin.buffer)).mtsf)"
    sent = pickle.dumps(alternating(distribution, "deterministic(1)"))
    done = subprocess.run(
        [sys.executable, "-c", script], input=sent, capture_output=True, check=True
    )
    assert float(done.stdout) == pytest.approx(1.5)


def test_models_that_were_given_equal_objects_are_equal():
    def model(distribution):
        return alternating(distribution, "deterministic(1)")

    frozen = Rayleigh(a=0)(scale=2)
    first = model(frozen)
    frozen.rvs()
    assert first == model(frozen) == model(Rayleigh(a=0)(scale=2))
    assert first == pickle.loads(pickle.dumps(first))
    for other in (Rayleigh(a=0)(scale=3), Rayleigh(a=1)(scale=2), Triangle(a=0)(scale=2)):
        assert first != model(other)
    frozen.kwds["scale"] = 5  # the model has a copy
    assert smp.solve(first).mtsf == pytest.approx(np.sqrt(2 * np.pi))
    if hasattr(stats, "Binomial"):
        first = model(newer := stats.Uniform(a=2, b=6))
        newer.mean()
        assert first == model(newer) == model(stats.Uniform(a=2, b=6))
        assert first != model(stats.Uniform(a=2, b=7))


def test_an_object_lives_as_long_as_a_claim_on_it():
    texts = [as_text(Rayleigh(a=0)(scale=17))]
    claim = claim_objects(texts)
    gc.collect()
    assert objects_in(texts) == claim != {}
    del claim
    gc.collect()
    assert objects_in(texts) == {}


def test_an_object_is_freed_with_the_last_model_that_holds_it():
    model = alternating(type(stats.uniform)(a=0, b=1, name="mine")(scale=19), "deterministic(1)")
    texts, twin = [model.clocks["life"].distribution], pickle.loads(pickle.dumps(model))
    del model
    gc.collect()
    assert smp.solve(twin).mtsf == pytest.approx(9.5) and objects_in(texts)
    del twin
    gc.collect()
    assert not objects_in(texts)
