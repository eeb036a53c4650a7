"""The mixture law."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from smp.arrays import Floats, Numbers
from smp.errors import ModelError
from smp.laws.base import Law, Outline, Phases
from smp.laws.domains import LAWS, SHARES, summing_to_one


class Mixture(Law):
    """One of several laws, drawn with the given weights. They come already shifted."""

    forms = ({"laws": LAWS, "weights": SHARES},)

    @classmethod
    def of(cls, shift: Numbers, laws: Sequence[Law], weights: Floats) -> Law:
        if len(laws) != len(weights):
            raise ModelError("a mixture needs one weight for each law")
        return cls(laws, list(summing_to_one("the mixture's weights", weights)))

    def __init__(self, laws: Sequence[Law], weights: Sequence[float]) -> None:
        self.parts = [(weight, law) for weight, law in zip(weights, laws) if weight > 0]
        self.has_atoms = any(law.has_atoms for _, law in self.parts)
        self.has_density = any(law.has_density for _, law in self.parts)
        self.has_exact_mean = all(law.has_exact_mean for _, law in self.parts)

    def survival(self, anchor: Numbers, offset: Numbers = 0.0) -> Floats:
        return np.asarray(sum(w * law.survival(anchor, offset) for w, law in self.parts))

    def density(self, anchor: Numbers, offset: Numbers = 0.0) -> Floats:
        return np.asarray(sum(w * law.density(anchor, offset) for w, law in self.parts))

    def cumulative_hazard(self, anchor: Numbers, offset: Numbers = 0.0) -> Floats:
        logs = [np.log(w) - law.cumulative_hazard(anchor, offset) for w, law in self.parts]
        return np.asarray(np.maximum(-np.logaddexp.reduce(logs), 0))

    def log_density(self, anchor: Numbers, offset: Numbers = 0.0) -> Floats:
        logs = [np.log(w) + law.log_density(anchor, offset) for w, law in self.parts]
        return np.asarray(np.logaddexp.reduce(logs))

    @property
    def oldest_age(self) -> float:
        return min(law.oldest_age for _, law in self.parts)

    def warning(self) -> str | None:
        return next(filter(None, (law.warning() for _, law in self.parts)), None)

    def mass(self, time: Floats) -> Floats:
        return np.asarray(sum(w * law.mass(time) for w, law in self.parts))

    def mean(self) -> Numbers:
        return sum(w * law.mean() for w, law in self.parts)

    def breaks(self, limit: float) -> Floats:
        return np.hstack([law.breaks(limit) for _, law in self.parts])

    def far_atoms(self) -> Floats:
        return np.concatenate([law.far_atoms() for _, law in self.parts])

    def outline(self) -> Outline:
        anchors, offsets, reach, end = zip(*(law.outline() for _, law in self.parts))
        return Outline(np.hstack(anchors), np.hstack(offsets), np.max(reach, 0), np.max(end, 0))

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        chosen = rng.choice(len(self.parts), count, p=[w for w, _ in self.parts])
        values = np.empty(count)
        for index, (_, law) in enumerate(self.parts):
            values[chosen == index] = law.sample(rng, int((chosen == index).sum()))
        return values

    def rate(self) -> float | None:
        rates = {law.rate() for _, law in self.parts}
        return rates.pop() if len(rates) == 1 else None

    def is_defective(self) -> bool:
        return self.rate() != 0 and any(
            law.rate() == 0 or law.is_defective() for _, law in self.parts
        )

    def phases(self) -> Phases | None:
        from scipy.linalg import block_diag

        parts = [(w, phases) for w, law in self.parts if (phases := law.phases())]
        if len(parts) < len(self.parts):
            return None
        return (
            np.concatenate([w * phases[0] for w, phases in parts]),
            block_diag(*(phases[1] for _, phases in parts)),
            np.concatenate([phases[2] for _, phases in parts]),
        )
