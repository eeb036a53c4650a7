"""The classes by which users write distributions in Python."""

import inspect

import numpy as np
import pytest
from scipy import stats

import smp
from smp.distributions import catalog
from smp.distributions.spreads import parameter_distribution
from smp.errors import NotWholeError
from tests.helpers import alternating


@pytest.mark.parametrize("name", catalog.NAMES)
def test_every_family_has_a_class_with_its_keywords(name):
    public = getattr(smp, name.title().replace("_", ""))
    keywords = set(inspect.signature(public).parameters) - {"bare", "arguments"}
    assert keywords == {key.replace("laws", "distributions") for key in catalog.domains(name)}
    assert all(key in public.__doc__ for key in keywords)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (smp.Weibull(shape=2, scale=3, shift=1), stats.weibull_min(2, 1, 3)),
        (smp.Weibull(Shape=1, SCALE="1 + 2"), stats.expon(scale=3)),
        (smp.Exponential(mean=2), stats.expon(scale=2)),
        (smp.Gamma(shape=1, rate=4), stats.expon(scale=0.25)),
        (smp.PhaseType(initial=[1, 0], generator=[[-2, 2], [0, -2]]), stats.gamma(2, scale=0.5)),
        (smp.Mixture(distributions=[stats.gamma(3)] * 2, weights=[0.5, 0.5]), stats.gamma(3)),
    ],
)
def test_mean_sf_and_pdf(ours, theirs):
    times = np.array([[-1, 0], [1, 2.5]])
    assert ours.mean() == pytest.approx(theirs.mean())
    assert ours.sf(times) == pytest.approx(theirs.sf(times))
    assert ours.pdf(times) == pytest.approx(theirs.pdf(times))
    assert type(ours.sf(2)) is type(ours.pdf(2)) is float


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: smp.Weibull(shape="k", scale=1).mean(), "depends on k"),
        (lambda: smp.Exponential(mean="last(life)").sf(1), r"depends on last\(life\)"),
        (lambda: smp.Geometric(p=0.5).pdf(1), "no density"),
        (lambda: smp.Exponential(rate=1).sf(np.nan), "finite times"),
        (lambda: smp.Weibull(2, 3), "go by keyword"),
        (lambda: smp.Weibull(shape=2), "is written weibull"),
        (lambda: smp.Weibull(shape=2, rate=3), "no argument 'rate'"),
        (lambda: smp.Mixture(laws=[1], distributions=[1], weights=[1]), "twice"),
    ],
)
def test_errors(call, words):
    with pytest.raises(smp.ModelError, match=words):
        call()


@pytest.mark.parametrize("keyword", ["laws", "distributions"])
def test_a_mixture_takes_either_keyword(keyword):
    parts = ["exponential(mean=1)", "exponential(mean=5)"]
    text = f"mixture({keyword}=[{', '.join(parts)}], weights=[0.5, 0.5])"
    for mixture in (text, smp.Mixture(**{keyword: parts}, weights=[0.5, 0.5])):
        assert smp.solve(alternating(mixture, "deterministic(1)")).mtsf == pytest.approx(3)


def test_a_count_that_is_not_whole_has_its_own_error():
    with pytest.raises(NotWholeError):
        smp.Erlang(stages=2.5, rate=1).mean()


@pytest.mark.parametrize(
    ("text", "has_hint"),
    [
        ("normal(mean=-1, sd=1)", True),
        ("uniform(low=-1, high=1)", True),
        ("normal(mean=1, sd=-1)", False),
    ],
)
def test_a_negative_uncertain_parameter_is_pointed_to_scipy(text, has_hint):
    with pytest.raises(smp.ModelError) as caught:
        parameter_distribution(text, {})
    assert ("scipy.norm" in str(caught.value)) == has_hint


def test_a_density_that_is_infinite_where_it_begins():
    assert smp.Weibull(shape=0.5, scale=10, shift=1).pdf([1, 11]).tolist() == pytest.approx(
        [float("inf"), 0.05 / 2.718281828459045]
    )
