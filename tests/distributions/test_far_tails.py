"""Every distribution with no end to its support, at an age whose survival is below any float.

Expected values are sums and integrals of the textbook's densities, in mpmath's wide exponents.
"""

import mpmath as mp
import numpy as np
import pytest
from scipy import stats

import smp
from smp.distributions import catalog
from smp.distributions.text import build_distribution
from smp.expressions.syntax import parse
from tests.helpers import alternating, assert_honest


def downton(x):
    return 1.5 * mp.exp(-0.84 - 1.5 * x) * mp.besseli(0, 2 * mp.sqrt(0.84 * 1.5 * x))


def inverse_gaussian(x):
    return mp.sqrt(3 / (2 * mp.pi * x**3)) * mp.exp(-3 * (x - 2) ** 2 / (8 * x))


def two_rates(x):
    return mp.exp(-x) / 2 + mp.exp(-2 * x)


DENSITIES = {  # with the age
    "exponential(rate=2, shift=1)": (1000, lambda x: 2 * mp.exp(-2 * (x - 1))),
    "weibull(shape=2, scale=10)": (400, lambda x: x / 50 * mp.exp(-(x**2) / 100)),
    "gamma(shape=2.5, rate=1)": (2000, lambda x: x**1.5 * mp.exp(-x) / mp.gamma(2.5)),
    "erlang(stages=3, rate=1)": (2000, lambda x: x**2 * mp.exp(-x) / 2),
    "lognormal(mu=0, sigma=0.1)": (100, lambda x: mp.npdf(mp.log(x), 0, 0.1) / x),
    "inverse_gaussian(mean=2, shape=3)": (4000, inverse_gaussian),
    "lomax(shape=400, scale=3)": (100, lambda x: 400 / mp.mpf(3) * (1 + x / 3) ** -401),
    "loglogistic(shape=300, scale=2)": (50, lambda x: 300 / x / (2 + (x / 2) ** 300)),
    "gompertz(shape=0.5, rate=0.5)": (15, lambda x: mp.exp(x / 2 + 1 - mp.exp(x / 2)) / 2),
    "normal(mean=20, sd=1)": (70, lambda x: mp.npdf(x, 20, 1)),
    "downton(given=2, rate_x=0.7, rate_y=1.5, correlation=0.6)": (1000, downton),
    "phase_type(initial=[0.5, 0.5], generator=[[-1, 0], [0, -2]])": (1000, two_rates),
    "phase_type(initial=[0, 1], generator=[[-1, 0], [0, -2]])": (1000, lambda x: 2 / mp.exp(2 * x)),
    "phase_type(initial=[1, 0], generator=[[-1, 1], [0, -1]])": (1e6, lambda x: x * mp.exp(-x)),
    "mixture(laws=[exponential(rate=1), scipy.expon(scale=0.5)], weights=[.5, .5])": (
        1000,
        two_rates,
    ),
    "scipy.gamma(a=2)": (1000, lambda x: x * mp.exp(-x)),
    "scipy.weibull_min(c=2, scale=10)": (400, lambda x: x / 50 * mp.exp(-(x**2) / 100)),
    "scipy.lognorm(s=0.1)": (100, lambda x: mp.npdf(mp.log(x), 0, 0.1) / x),
    "scipy.beta(a=1, b=2000, scale=10)": (5, lambda x: 200 * max(1 - x / 10, 0) ** 1999),
}
MASSES = {
    "geometric(p=0.3)": (5000.5, lambda k: 0.3 * mp.mpf(0.7) ** (k - 1)),
    "negative_binomial(successes=2, p=0.4)": (3000, lambda k: (k + 1) * 0.16 * mp.mpf(0.6) ** k),
    "discrete_weibull(q=0.99, shape=2)": (
        400,
        lambda k: mp.mpf(0.99) ** (k - 1) ** 2 - mp.mpf(0.99) ** k**2,
    ),
    "scipy.poisson(mu=200)": (1200, lambda k: mp.exp(-200) * mp.mpf(200) ** k / mp.factorial(k)),
}
BOUNDED = {"uniform", "deterministic", "empirical"}


def tail_of(text):
    """The age, the cumulative hazard there, and the mean remaining time."""
    if text in MASSES:
        age, mass = MASSES[text]
        atoms = range(int(age) + 1, int(age) + 200)
        survival = mp.fsum(map(mass, atoms))
        return age, -mp.log(survival), mp.fsum((k - age) * mass(k) for k in atoms) / survival
    age, density = DENSITIES[text]
    age, first = mp.mpf(age), density(mp.mpf(age))
    cuts = [0, *(4.0 ** np.arange(-7, 4))]
    mass, moment = (mp.quad(lambda t, n=n: t**n * density(age + t) / first, cuts) for n in (0, 1))
    return float(age), -mp.log(mass * first), moment / mass


def aged(distribution, age):
    model = alternating("deterministic(1)", "exponential(rate=1)")
    del model.clocks["life"]
    model.add_clock("life", distribution, age=age)
    return model


@pytest.mark.parametrize("text", DENSITIES | MASSES)
def test_a_clock_is_given_an_age_far_in_its_tail(text):
    age, hazard, remaining = map(float, tail_of(text))
    distribution = build_distribution(parse(text), {}, text)
    assert hazard > 800 and distribution.cumulative_hazard(age) == pytest.approx(hazard, rel=1e-11)
    if text in DENSITIES:
        expected = float(mp.log(DENSITIES[text][1](mp.mpf(age))))
        assert distribution.log_density(age) == pytest.approx(expected, rel=1e-11)
    for method in ["simulation", *["exact"] * (text in DENSITIES)]:
        result = smp.solve(aged(text, age), method=method, precision=0.01)
        assert_honest(result.mtsf, 2 * result.errors["mtsf"] + 1e-8 * remaining, remaining, 0.03)


def test_every_family_is_tried():
    assert {text.partition("(")[0] for text in DENSITIES | MASSES} | BOUNDED >= set(catalog.NAMES)


class Underflowing(stats.rv_continuous):
    """SciPy takes the logarithm of this density, which is 0 from an age of 28."""

    def _pdf(self, x):
        return 2 * x * np.exp(-(x**2))

    def _cdf(self, x):
        return -np.expm1(-(x**2))

    def _ppf(self, p):
        return np.sqrt(-np.log1p(-p))


@pytest.mark.parametrize(
    ("distribution", "age"),
    [(Underflowing(a=0), 40), ("normal(mean=20, sd=1)", 1e9), ("scipy.poisson(mu=2)", 1e6)],
)
def test_an_age_that_cannot_be_followed_is_refused(distribution, age):
    with pytest.raises(smp.ModelError, match="far in the tail"):
        smp.simulate(aged(distribution, age), precision=0.05)
    with pytest.raises(smp.ModelError, match="no exact method"):
        smp.solve(aged(distribution, age), method="exact")
