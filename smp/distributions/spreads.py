"""The distribution of an uncertain parameter, of which only quantiles are needed.

The catalogue's distributions mean what they do for a clock. SciPy's may also be negative here.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from smp.arrays import Floats
from smp.distributions.base import Distribution
from smp.distributions.catalog import SCIPY_PREFIX
from smp.distributions.from_scipy import frozen_distribution
from smp.distributions.text import arguments_of, build_distribution
from smp.errors import ModelError
from smp.expressions import evaluation
from smp.expressions.evaluation import Scope
from smp.expressions.syntax import Node, parse
from smp.rounding import LONGEST

_KEPT_DIGITS = 12  # of an atom, which a distribution's survival places only to within rounding
_IF_NEGATIVE = "for a parameter that may be negative, write scipy.norm(loc=..., scale=...)"


class ParameterDistribution(NamedTuple):
    """The quantile function of an uncertain parameter, and any warning about its distribution."""

    quantiles: Callable[[Floats], Floats]
    warning: str | None = None


def _inverted(distribution: Distribution, levels: Floats) -> Floats:
    """Quantiles, by bisection on the bits of a float, which are ordered as its values are."""
    end = np.fmin(distribution.outline().end[0], LONGEST)
    low, high = (np.full(len(levels), x).view(np.int64) for x in (0.0, float(end)))
    low = low - 1
    while (high - low > 1).any():
        middle = high - (high - low) // 2
        is_past = distribution.survival(middle.view(float)) <= 1 - levels
        low, high = np.where(is_past, low, middle), np.where(is_past, middle, high)
    values = high.view(float)
    if distribution.has_atoms:
        values = np.array([float(f"{value:.{_KEPT_DIGITS}g}") for value in values.tolist()])
    return np.where(distribution.survival(values) > 1 - levels / 2, np.inf, values)


def _has_negative_location(node: Node, scope: Scope) -> bool:
    locations = (part for key, part in node.keywords().items() if key != "sd")
    return any(evaluation.evaluate(part, scope) < 0 for part in locations)


def parameter_distribution(text: str, scope: Scope) -> ParameterDistribution:
    node = parse(text)
    if node.text.startswith(SCIPY_PREFIX):
        given = {k: evaluation.defined(v, scope, None, text) for k, v in arguments_of(node).items()}
        shift = given.pop("shift", 0.0) + given.pop("loc", 0.0)
        frozen = frozen_distribution(node.text.removeprefix(SCIPY_PREFIX), given)
        return ParameterDistribution(lambda levels: np.asarray(frozen.ppf(levels) + shift))
    try:
        distribution = build_distribution(node, scope, text)
    except ModelError as error:
        if node.text in ("normal", "uniform") and _has_negative_location(node, scope):
            raise ModelError(f"{error}; {_IF_NEGATIVE}, or scipy.uniform") from None
        raise
    warning = distribution.warning()
    return ParameterDistribution(
        partial(_inverted, distribution), warning and f"{warning}; {_IF_NEGATIVE}"
    )
