"""The base class of the discrete distributions on whole numbers."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from smp.arrays import Floats, Numbers
from smp.distributions.base import Distribution, Family, Formula, Outline, outline_to
from smp.errors import NotExactError
from smp.rounding import SAME_INSTANT, TINY

MOST_ATOMS = 200_000
# The tail that is left out, if that takes no more than so many atoms.
_CUTS = ((TINY, 500), (1e-60, 5000), (1e-18, np.inf))
_FAR_ATOMS = 20_000  # past that cut, to which a clock may still be given an age
_FAR_DISCRETE = 40.0  # a cumulative hazard that the cut may begin to disturb
_NEGLIGIBLE_FALL = 30.0  # in the logarithm of a tail


class DiscreteFamily(Family):
    """A distribution on 0, 1, 2, ...; subclasses give P(X > k) and log P(X = k) at whole k."""

    batches = False
    has_atoms = True
    has_density = False

    width = np.inf  # of the support

    _log_pmf: Formula

    def _pmf(self, k: Floats, *arguments: Any, **_: Any) -> Numbers:
        return np.exp(self._log_pmf(k, *arguments))

    @cached_property
    def _far_hazards(self) -> Floats:
        """-log P(X > k) from k = 0, summed from the right for as long as that is accurate."""
        count = min(2 * (self._last_atom() + _FAR_ATOMS), 4 * MOST_ATOMS, self.width)
        with np.errstate(all="ignore"):
            logs = self._log_pmf(np.arange(1, count + 1), *self.arguments)
        logs = np.nan_to_num(logs, nan=-np.inf, neginf=-np.inf)
        hazards = np.append(-np.logaddexp.accumulate(logs[::-1])[::-1], np.inf)
        if count == self.width and (logs[-1:] > -np.inf).all():
            return hazards
        deepest = hazards[hazards < np.inf].max(initial=0)
        return np.asarray(hazards[hazards < deepest - _NEGLIGIBLE_FALL])

    @property
    def oldest_age(self) -> float:
        is_complete = len(self._far_hazards) > self.width
        return np.inf if is_complete else float(self.shift + max(len(self._far_hazards) - 1, 0))

    def cumulative_hazard(self, anchor: Numbers, offset: Numbers = 0.0) -> Floats:
        hazards = Distribution.cumulative_hazard(self, anchor, offset)
        if not (is_far := hazards > _FAR_DISCRETE).any():
            return hazards
        k, table = self._whole_part(anchor, offset), np.append(self._far_hazards, np.inf)
        far = table[k.clip(0, len(table) - 1).astype(int)]
        return np.where(is_far & (far < np.inf), far, hazards)

    def _whole_part(self, anchor: Numbers, offset: Numbers) -> Floats:
        return np.asarray(np.floor(self._aligned(anchor, offset)[0] + SAME_INSTANT * anchor))

    def far_atoms(self) -> Floats:
        count = min(len(self._far_hazards), self._last_atom() + _FAR_ATOMS)
        return np.asarray(self.shift + np.arange(count))

    def survival(self, anchor: Numbers, offset: Numbers = 0.0) -> Floats:
        k = self._whole_part(anchor, offset)
        with np.errstate(all="ignore"):
            # A mesh asks for the same few whole numbers many times over.
            if 0 <= (top := np.max(k, initial=-1)) < np.size(k) / 2:
                table = np.append(1.0, self._survival(np.arange(top + 1), *self.arguments))
                return np.asarray(table[np.maximum(k, -1).astype(int) + 1])
            return np.where(k >= 0, self._survival(np.maximum(k, 0), *self.arguments), 1.0)

    def mass(self, time: Floats) -> Floats:
        k = np.round(time - self.shift)
        on_atom = (k >= 0) & (np.abs(time - self.shift - k) <= SAME_INSTANT * time)
        with np.errstate(all="ignore"):
            return np.where(on_atom, self._pmf(np.maximum(k, 0), *self.arguments), 0.0)

    def _last_atom(self) -> float:
        """Where the distribution is truncated: at the smallest of `_CUTS` that few atoms reach."""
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
                f"a distribution on whole numbers spreads over more than {MOST_ATOMS:,} steps, too "
                "many for the exact method; use a longer time step or a continuous distribution"
            )
        return np.asarray(self.shift + np.arange(max(count, 0) + 1))[None]

    def outline(self) -> Outline:
        return outline_to(self.shift + self._last_atom())
