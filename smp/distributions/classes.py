"""The classes by which users write a distribution in Python, such as `smp.Weibull`.

Each takes `*bare` and `**arguments` so that keywords work in any letter case, as in a model file,
and so that a wrong argument gets a model file's message. A type checker flags any use of them.
"""

from __future__ import annotations

from typing import Never, SupportsFloat, TypeAlias

from smp.distributions.text import NamedDistribution

Arg: TypeAlias = SupportsFloat | str | None  # a number, or an expression in the model's parameters


class Deterministic(NamedDistribution):
    """A fixed delay. Its length may be given without the keyword.

    Parameters
    ----------
    value : float or str
        The length of the delay.
    shift : float or str, default 0
        A fixed time that is added.

    Examples
    --------
    >>> round(smp.Deterministic(5).mean(), 4)
    5.0
    """

    def __init__(self, *bare: Arg, value: Arg = None, shift: Arg = 0, **arguments: Never) -> None:
        self._write("deterministic", bare, arguments, shift, value=value)


class DiscreteWeibull(NamedDistribution):
    """The discrete Weibull distribution on 1, 2, ..., with P(X > k) = q^(k^shape).

    Parameters
    ----------
    q : float or str
        The probability of surviving the first step.
    shape : float or str
        Above 1 the hazard rises with age.
    shift : float or str, default 0
        A fixed time that is added.

    Examples
    --------
    >>> round(smp.DiscreteWeibull(q=0.9, shape=2).mean(), 4)
    3.2303
    """

    def __init__(
        self, *bare: Never, q: Arg = None, shape: Arg = None, shift: Arg = 0, **arguments: Never
    ) -> None:
        self._write("discrete_weibull", bare, arguments, shift, q=q, shape=shape)


class Downton(NamedDistribution):
    """The distribution of Y given X in Downton's bivariate exponential distribution.

    Parameters
    ----------
    given : float or str
        The value of X, usually ``"last(clock)"``.
    rate_x, rate_y : float or str
        The rates λ and μ in the density λμ(1−r) exp(−λx−μy) I₀(2√(λμrxy)).
    correlation : float or str
        The correlation r, at least 0 and below 1.
    shift : float or str, default 0
        A fixed time that is added.

    Examples
    --------
    >>> round(smp.Downton(given=2, rate_x=1, rate_y=0.5, correlation=0.25).mean(), 4)
    3.0
    """

    def __init__(
        self,
        *bare: Never,
        given: Arg = None,
        rate_x: Arg = None,
        rate_y: Arg = None,
        correlation: Arg = None,
        shift: Arg = 0,
        **arguments: Never,
    ) -> None:
        self._write(
            "downton",
            bare,
            arguments,
            shift,
            given=given,
            rate_x=rate_x,
            rate_y=rate_y,
            correlation=correlation,
        )


class Empirical(NamedDistribution):
    """The distribution that takes each of some values equally often.

    Parameters
    ----------
    values : array_like
        A list, array, Series or single column of times.
    shift : float or str, default 0
        A fixed time that is added.

    Examples
    --------
    >>> round(smp.Empirical(values=[1, 2, 6]).mean(), 4)
    3.0
    """

    def __init__(
        self, *bare: Never, values: object = None, shift: Arg = 0, **arguments: Never
    ) -> None:
        self._write("empirical", bare, arguments, shift, values=values)


class Erlang(NamedDistribution):
    """The Erlang distribution: a sum of equal exponential stages.

    Parameters
    ----------
    stages : float or str
        The whole number of stages.
    rate : float or str
        The rate of each stage.
    shift : float or str, default 0
        A fixed time that is added.

    Examples
    --------
    >>> round(smp.Erlang(stages=3, rate=2).mean(), 4)
    1.5
    """

    def __init__(
        self, *bare: Never, stages: Arg = None, rate: Arg = None, shift: Arg = 0, **arguments: Never
    ) -> None:
        self._write("erlang", bare, arguments, shift, stages=stages, rate=rate)


class Exponential(NamedDistribution):
    """The exponential distribution, whose hazard is constant.

    Parameters
    ----------
    rate, mean : float or str
        Give either the rate or its reciprocal, the mean.
    shift : float or str, default 0
        A fixed time that is added.

    Examples
    --------
    >>> round(smp.Exponential(rate=0.25).mean(), 4)
    4.0
    """

    def __init__(
        self, *bare: Never, rate: Arg = None, mean: Arg = None, shift: Arg = 0, **arguments: Never
    ) -> None:
        self._write("exponential", bare, arguments, shift, rate=rate, mean=mean)


class Gamma(NamedDistribution):
    """The gamma distribution.

    Parameters
    ----------
    shape : float or str
        Above 1 the hazard rises with age.
    rate, scale : float or str
        Give either the rate or its reciprocal, the scale.
    shift : float or str, default 0
        A fixed time that is added.

    Examples
    --------
    >>> round(smp.Gamma(shape=2, scale=3).mean(), 4)
    6.0
    """

    def __init__(
        self,
        *bare: Never,
        shape: Arg = None,
        rate: Arg = None,
        scale: Arg = None,
        shift: Arg = 0,
        **arguments: Never,
    ) -> None:
        self._write("gamma", bare, arguments, shift, shape=shape, rate=rate, scale=scale)


class Geometric(NamedDistribution):
    """The geometric distribution on 1, 2, ...: the number of trials up to the first success.

    Parameters
    ----------
    p : float or str
        The probability that a trial succeeds.
    shift : float or str, default 0
        A fixed time that is added.

    Examples
    --------
    >>> round(smp.Geometric(p=0.25).mean(), 4)
    4.0
    """

    def __init__(self, *bare: Never, p: Arg = None, shift: Arg = 0, **arguments: Never) -> None:
        self._write("geometric", bare, arguments, shift, p=p)


class Gompertz(NamedDistribution):
    """The Gompertz distribution, whose hazard is rate·exp(shape·t).

    Parameters
    ----------
    shape : float or str
        The growth rate of the hazard. If it is negative, the clock may never fire.
    rate : float or str
        The hazard at age 0.
    shift : float or str, default 0
        A fixed time that is added.

    Examples
    --------
    >>> round(smp.Gompertz(shape=0.3, rate=0.2).mean(), 4)
    2.5866
    """

    def __init__(
        self, *bare: Never, shape: Arg = None, rate: Arg = None, shift: Arg = 0, **arguments: Never
    ) -> None:
        self._write("gompertz", bare, arguments, shift, shape=shape, rate=rate)


class InverseGaussian(NamedDistribution):
    """The inverse Gaussian distribution: the first passage time of a drifting Wiener process.

    Parameters
    ----------
    mean : float or str
        The mean.
    shape : float or str
        The variance is mean³/shape.
    shift : float or str, default 0
        A fixed time that is added.

    Examples
    --------
    >>> round(smp.InverseGaussian(mean=2, shape=3).mean(), 4)
    2.0
    """

    def __init__(
        self, *bare: Never, mean: Arg = None, shape: Arg = None, shift: Arg = 0, **arguments: Never
    ) -> None:
        self._write("inverse_gaussian", bare, arguments, shift, mean=mean, shape=shape)


class Loglogistic(NamedDistribution):
    """The log-logistic distribution, with P(X > t) = 1/(1 + (t/scale)^shape).

    Parameters
    ----------
    shape : float or str
        The mean is finite only above 1.
    scale : float or str
        The median.
    shift : float or str, default 0
        A fixed time that is added.

    Examples
    --------
    >>> round(smp.Loglogistic(shape=2, scale=10).mean(), 4)
    15.708
    """

    def __init__(
        self, *bare: Never, shape: Arg = None, scale: Arg = None, shift: Arg = 0, **arguments: Never
    ) -> None:
        self._write("loglogistic", bare, arguments, shift, shape=shape, scale=scale)


class Lognormal(NamedDistribution):
    """The lognormal distribution. Give either `mu` and `sigma`, or `mean` and `sd`.

    Parameters
    ----------
    mu, sigma : float or str
        The mean and the standard deviation of log X.
    mean, sd : float or str
        The mean and the standard deviation of X.
    shift : float or str, default 0
        A fixed time that is added.

    Examples
    --------
    >>> round(smp.Lognormal(mean=24, sd=10).mean(), 4)
    24.0
    """

    def __init__(
        self,
        *bare: Never,
        mu: Arg = None,
        sigma: Arg = None,
        mean: Arg = None,
        sd: Arg = None,
        shift: Arg = 0,
        **arguments: Never,
    ) -> None:
        self._write("lognormal", bare, arguments, shift, mu=mu, sigma=sigma, mean=mean, sd=sd)


class Lomax(NamedDistribution):
    """The Lomax (Pareto type II) distribution, with P(X > t) = (1 + t/scale)^−shape.

    Parameters
    ----------
    shape : float or str
        The mean is finite only above 1.
    scale : float or str
        The time at which the hazard has halved.
    shift : float or str, default 0
        A fixed time that is added.

    Examples
    --------
    >>> round(smp.Lomax(shape=3, scale=4).mean(), 4)
    2.0
    """

    def __init__(
        self, *bare: Never, shape: Arg = None, scale: Arg = None, shift: Arg = 0, **arguments: Never
    ) -> None:
        self._write("lomax", bare, arguments, shift, shape=shape, scale=scale)


class Mixture(NamedDistribution):
    """A mixture, which draws one of several distributions at random.

    Parameters
    ----------
    distributions : array_like
        The components, as text, smp's classes or SciPy's distributions. The keyword `laws` means
        the same.
    weights : array_like
        The probability of each component. They sum to 1.
    shift : float or str, default 0
        A fixed time that is added.

    Examples
    --------
    >>> parts = [smp.Deterministic(1), "exponential(mean=5)"]
    >>> round(smp.Mixture(distributions=parts, weights=[0.5, 0.5]).mean(), 4)
    3.0
    """

    def __init__(
        self,
        *bare: Never,
        distributions: object = None,
        weights: object = None,
        shift: Arg = 0,
        **arguments: Never,
    ) -> None:
        self._write("mixture", bare, arguments, shift, distributions=distributions, weights=weights)


class NegativeBinomial(NamedDistribution):
    """The negative binomial distribution on 0, 1, ...: the failures before so many successes.

    Parameters
    ----------
    successes : float or str
        The number of successes.
    p : float or str
        The probability that a trial succeeds.
    shift : float or str, default 0
        A fixed time that is added.

    Examples
    --------
    >>> round(smp.NegativeBinomial(successes=2, p=0.25).mean(), 4)
    6.0
    """

    def __init__(
        self, *bare: Never, successes: Arg = None, p: Arg = None, shift: Arg = 0, **arguments: Never
    ) -> None:
        self._write("negative_binomial", bare, arguments, shift, successes=successes, p=p)


class Normal(NamedDistribution):
    """The normal distribution, truncated at 0.

    Parameters
    ----------
    mean, sd : float or str
        The mean and the standard deviation before truncation.
    shift : float or str, default 0
        A fixed time that is added.

    Examples
    --------
    >>> round(smp.Normal(mean=10, sd=2).mean(), 4)
    10.0
    """

    def __init__(
        self, *bare: Never, mean: Arg = None, sd: Arg = None, shift: Arg = 0, **arguments: Never
    ) -> None:
        self._write("normal", bare, arguments, shift, mean=mean, sd=sd)


class PhaseType(NamedDistribution):
    """A phase-type distribution: the time to absorption in a Markov chain.

    Parameters
    ----------
    initial : array_like
        The probability of starting in each phase.
    generator : array_like
        The square generator over the phases, without the absorbing state.
    shift : float or str, default 0
        A fixed time that is added.

    Examples
    --------
    >>> round(smp.PhaseType(initial=[1, 0], generator=[[-1, 1], [0, -0.5]]).mean(), 4)
    3.0
    """

    def __init__(
        self,
        *bare: Never,
        initial: object = None,
        generator: object = None,
        shift: Arg = 0,
        **arguments: Never,
    ) -> None:
        self._write("phase_type", bare, arguments, shift, initial=initial, generator=generator)


class Uniform(NamedDistribution):
    """The uniform distribution on an interval.

    Parameters
    ----------
    low, high : float or str
        The ends of the interval.
    shift : float or str, default 0
        A fixed time that is added.

    Examples
    --------
    >>> round(smp.Uniform(low=2, high=6).mean(), 4)
    4.0
    """

    def __init__(
        self, *bare: Never, low: Arg = None, high: Arg = None, shift: Arg = 0, **arguments: Never
    ) -> None:
        self._write("uniform", bare, arguments, shift, low=low, high=high)


class Weibull(NamedDistribution):
    """The Weibull distribution, with P(X > t) = exp(−(t/scale)^shape).

    Parameters
    ----------
    shape : float or str
        Above 1 the hazard rises with age, and below 1 it falls.
    scale : float or str
        The characteristic life, by which 63.2% have failed.
    shift : float or str, default 0
        A fixed time that is added.

    Examples
    --------
    >>> round(smp.Weibull(shape=2, scale=100).mean(), 4)
    88.6227
    """

    def __init__(
        self, *bare: Never, shape: Arg = None, scale: Arg = None, shift: Arg = 0, **arguments: Never
    ) -> None:
        self._write("weibull", bare, arguments, shift, shape=shape, scale=scale)
