"""The values that a distribution's arguments may take."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from smp.arrays import Floats, Numbers
from smp.errors import ModelError
from smp.rounding import PROBABILITY_ROUNDING


class Domain(NamedTuple):
    """A test of an argument's value, and the `words` that describe it in a message."""

    holds: Callable[[Numbers], Numbers]
    words: str
    depth: int = 0  # 1 for a list, and 2 for a list of lists
    is_probability: bool = False  # it is a probability, so it has a bound at 1 as well as at 0


Forms = Sequence[Mapping[str, Domain]]

POSITIVE = Domain(lambda x: (x > 0) & (x < np.inf), "positive and finite")
LENGTH = Domain(lambda x: x >= 0, "0 or more")  # infinity means never
FINITE = Domain(lambda x: (x >= 0) & (x < np.inf), "finite and 0 or more")
COUNT = Domain(lambda x: (x >= 1) & (x % 1 == 0), "a whole number, 1 or more")
PROBABILITY = Domain(lambda x: (x >= 0) & (x <= 1), "between 0 and 1", is_probability=True)
PROBABILITIES = PROBABILITY._replace(depth=1)
DISTRIBUTIONS = Domain(lambda _: True, "laws", 1)


def summing_to_one(name: str, probabilities: Floats) -> Floats:
    if abs(probabilities.sum() - 1) > PROBABILITY_ROUNDING:
        raise ModelError(f"{name} sum to {probabilities.sum():.10g}; make them sum to 1")
    return np.asarray(probabilities / probabilities.sum())
