"""What the laws on whole numbers share."""

from __future__ import annotations

import numpy as np

from smp.arrays import Floats, Numbers
from smp.errors import NotExactError
from smp.laws.base import Family, Formula, Law, Outline, outline_to
from smp.rounding import SAME_INSTANT, TINY

MOST_ATOMS = 200_000
# The tail that is left out, if that takes no more than so many atoms.
_CUTS = ((TINY, 500), (1e-60, 5000), (1e-18, np.inf))


class Whole(Family):
    """A law on 0, 1, 2, ...; subclasses give P(X > k) and P(X = k) at whole k."""

    batches = False
    has_atoms = True
    has_density = False

    _point: Formula

    def survival(self, anchor: Numbers, offset: Numbers = 0.0) -> Floats:
        k = np.floor(self._aligned(anchor, offset)[0] + SAME_INSTANT * anchor)
        with np.errstate(all="ignore"):
            # A mesh asks for the same few whole numbers many times over.
            if 0 <= (top := np.max(k, initial=-1)) < np.size(k) / 2:
                table = np.append(1.0, self._survival(np.arange(top + 1), *self.arguments))
                return np.asarray(table[np.maximum(k, -1).astype(int) + 1])
            return np.where(k >= 0, self._survival(np.maximum(k, 0), *self.arguments), 1.0)

    def density(self, anchor: Numbers, offset: Numbers = 0.0) -> Floats:
        return Law.density(self, anchor, offset)

    def mass(self, time: Floats) -> Floats:
        k = np.round(time - self.shift)
        on_atom = (k >= 0) & (np.abs(time - self.shift - k) <= SAME_INSTANT * time)
        with np.errstate(all="ignore"):
            return np.where(on_atom, self._point(np.maximum(k, 0), *self.arguments), 0.0)

    def _last_atom(self) -> float:
        """Where the law is cut off: deep in the tail if that is near, else where it is spent."""
        counts = np.unique(np.floor(2 ** np.arange(0, 60, 0.25)))
        tails = self.survival(counts + self.shift)
        for floor, most in _CUTS:
            spent = counts[tails * counts <= floor]
            if len(spent) and spent[0] <= most:
                return float(spent[0])
        return float(counts[-1])

    def breaks(self, limit: float) -> Floats:
        count = min(self._last_atom(), limit - self.shift + 1)
        if count > MOST_ATOMS:
            raise NotExactError(
                f"a law on whole numbers spreads over more than {MOST_ATOMS:,} steps, too many "
                "to race exactly; use a longer time step or a continuous law"
            )
        return np.asarray(self.shift + np.arange(max(count, 0) + 1))[None]

    def outline(self) -> Outline:
        return outline_to(self.shift + self._last_atom())
