"""The mixture distribution."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from smp.arrays import Floats, Numbers
from smp.distributions.base import Distribution, Outline, Phases
from smp.distributions.domains import DISTRIBUTIONS, PROBABILITIES, summing_to_one
from smp.errors import ModelError


class MixtureDistribution(Distribution):
    """One of several distributions, drawn by weight. `of` takes them already shifted."""

    forms = ({"laws": DISTRIBUTIONS, "weights": PROBABILITIES},)

    @classmethod
    def of(cls, shift: Numbers, laws: Sequence[Distribution], weights: Floats) -> Distribution:
        if len(laws) != len(weights):
            raise ModelError("a mixture needs one weight for each distribution")
        return cls(laws, list(summing_to_one("the mixture's weights", weights)))

    def __init__(self, distributions: Sequence[Distribution], weights: Sequence[float]) -> None:
        self.parts = [(weight, part) for weight, part in zip(weights, distributions) if weight > 0]
        self.has_atoms = any(part.has_atoms for _, part in self.parts)
        self.has_density = any(part.has_density for _, part in self.parts)
        self.has_exact_mean = all(part.has_exact_mean for _, part in self.parts)

    def survival(self, anchor: Numbers, offset: Numbers = 0.0) -> Floats:
        return np.asarray(sum(w * part.survival(anchor, offset) for w, part in self.parts))

    def density(self, anchor: Numbers, offset: Numbers = 0.0) -> Floats:
        return np.asarray(sum(w * part.density(anchor, offset) for w, part in self.parts))

    def cumulative_hazard(self, anchor: Numbers, offset: Numbers = 0.0) -> Floats:
        logs = [np.log(w) - part.cumulative_hazard(anchor, offset) for w, part in self.parts]
        return np.asarray(np.maximum(-np.logaddexp.reduce(logs), 0))

    def log_density(self, anchor: Numbers, offset: Numbers = 0.0) -> Floats:
        logs = [np.log(w) + part.log_density(anchor, offset) for w, part in self.parts]
        return np.asarray(np.logaddexp.reduce(logs))

    @property
    def oldest_age(self) -> float:
        return min(part.oldest_age for _, part in self.parts)

    def warning(self) -> str | None:
        return next(filter(None, (part.warning() for _, part in self.parts)), None)

    def mass(self, time: Floats) -> Floats:
        return np.asarray(sum(w * part.mass(time) for w, part in self.parts))

    def mean(self) -> Numbers:
        return sum(w * part.mean() for w, part in self.parts)

    def breaks(self, limit: float) -> Floats:
        return np.hstack([part.breaks(limit) for _, part in self.parts])

    def far_atoms(self) -> Floats:
        return np.concatenate([part.far_atoms() for _, part in self.parts])

    def outline(self) -> Outline:
        anchors, offsets, reach, end = zip(*(part.outline() for _, part in self.parts))
        return Outline(np.hstack(anchors), np.hstack(offsets), np.max(reach, 0), np.max(end, 0))

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        chosen = rng.choice(len(self.parts), count, p=[w for w, _ in self.parts])
        values = np.empty(count)
        for index, (_, part) in enumerate(self.parts):
            values[chosen == index] = part.sample(rng, int((chosen == index).sum()))
        return values

    def rate(self) -> float | None:
        rates = {part.rate() for _, part in self.parts}
        return rates.pop() if len(rates) == 1 else None

    def is_defective(self) -> bool:
        may_never_fire = (part.rate() == 0 or part.is_defective() for _, part in self.parts)
        return self.rate() != 0 and any(may_never_fire)

    def phases(self) -> Phases | None:
        from scipy.linalg import block_diag

        parts = [(w, phases) for w, part in self.parts if (phases := part.phases())]
        if len(parts) < len(self.parts):
            return None
        return (
            np.concatenate([w * phases[0] for w, phases in parts]),
            block_diag(*(phases[1] for _, phases in parts)),
            np.concatenate([phases[2] for _, phases in parts]),
        )
