"""What the log says of each parameter at the maximum: much, nothing, or that it lies on a bound."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from smp.arrays import Floats, Indices
from smp.fitting.likelihood import IMPOSSIBLE
from smp.fitting.maximisation import Surface

ONE_SIDED = -np.log(0.05)  # the fall in log-likelihood at a limit: the "rule of three" for a rate
_TWO_SIDED = 1.92  # half the 95% point of chi-square on one degree
_NEAR_END = 0.4  # the standard error on its scale, above which an end may fit the log too
_SUSPECT = 1e-2  # an eigenvalue of the scaled information below this may be a ridge
_WIDE = 3.0  # and so may a standard error above this, in a parameter's unit
_RIDGE = 1e-3  # the fall over one unit, below which it is one
_ALONG = 0.01  # units that a parameter must move along a ridge, to be part of it
_BISECTIONS, _PROFILE_BISECTIONS = 45, 10
_RUN_OFF = 12.0  # units from its start, past which a walled parameter is heading for its end


@dataclass
class Verdict:
    """Parameters are numbered, and places are on their scales."""

    place: Floats
    covariance: Floats  # 0 for those that are held
    bounds: dict[int, str] = field(default_factory=dict)  # lower, upper or edge
    limits: dict[int, tuple[float, float]] = field(default_factory=dict)  # of those
    ridges: list[list[int]] = field(default_factory=list)  # of undetermined parameters
    alike: list[Floats] = field(default_factory=list)  # other places that fit as well
    near_ends: dict[int, int] = field(default_factory=dict)  # the side that is not ruled out
    is_settled: bool = True

    @property
    def undetermined(self) -> list[int]:
        return sorted({which for ridge in self.ridges for which in ridge})


def _at(place: Floats, which: int, value: float) -> Floats:
    return np.where(np.arange(len(place)) == which, value, place)


class _Examination:
    def __init__(self, surface: Surface, place: Floats, home: Floats) -> None:
        self.surface, self.home, self.top = surface, home, surface(place)
        self.verdict = Verdict(place, np.zeros((len(place),) * 2))
        self.held: set[int] = set()

    def free(self, but: int = -1) -> Indices:
        return np.array([k for k in range(len(self.home)) if k not in {*self.held, but}], int)

    def fits(self, which: int, value: float) -> bool:
        return self.surface.is_level(self.surface(_at(self.verdict.place, which, value)), self.top)

    def _level_ends(self, which: int) -> list[int]:
        return [sign for sign in (-1, 1) if self.fits(which, sign * self.surface.reach[which])]

    def pin_ends(self) -> None:
        """Those that may be exactly on their end go first: that can leave others no effect."""
        verdict, weak = self.verdict, self.surface.weak(self.verdict.place).tolist()
        for is_exact in (True, False):
            for which in (own for own in weak if own not in self.held):
                ends, home = self._level_ends(which), self.home[which]
                unit = self.surface.units(self.home)[which]
                if all(self.fits(which, home + step * unit) for step in (-1, 0, 1)) and (
                    len(ends) != 1 or self.fits(which, home - ends[0] * _RUN_OFF)
                ):
                    verdict.place = _at(verdict.place, which, home)
                    verdict.ridges.append([which])
                    verdict.alike.append(_at(verdict.place, which, home + 1))
                elif len(ends) == 1 and (not is_exact or self.fits(which, ends[0] * np.inf)):
                    end = (
                        np.inf if self.fits(which, ends[0] * np.inf) else self.surface.reach[which]
                    )
                    verdict.place = _at(verdict.place, which, ends[0] * end)
                    verdict.bounds[which] = "lower" if ends[0] < 0 else "upper"
                else:
                    continue
                self.held.add(which)

    def profile(self, which: int, value: float, near: Floats) -> Floats:
        """The best place at which one parameter has this value."""
        free = np.array(sorted({*self.free(which), *self._edges()} - {which}), int)
        place = _at(near, which, value)
        if self.surface(place) <= IMPOSSIBLE:
            place = self.surface.scanned(place, free, self.home)
        return self.surface.climbed(place, free)

    def _edges(self) -> list[int]:
        return [which for which, side in self.verdict.bounds.items() if side == "edge"]

    def _ridge_of(self, which: int) -> bool:
        surface, verdict = self.surface, self.verdict
        units = surface.units(verdict.place)
        for sign in (1, -1):
            place = self.profile(which, verdict.place[which] + sign * units[which], verdict.place)
            if surface(place) > self.top - _RIDGE:
                free = self.free()
                moved = np.abs(place[free] - verdict.place[free]) > _ALONG * units[free]
                verdict.ridges.append(free[moved].tolist())
                verdict.alike.append(place)
                self.held.add(which)
                return True
        return False

    def find_covariance(self) -> None:
        surface, verdict = self.surface, self.verdict
        while len(free := self.free()):
            shape, units = surface.shape(verdict.place, free), surface.units(verdict.place)[free]
            if shape.is_walled.any():
                verdict.bounds |= dict.fromkeys(free[shape.is_walled].tolist(), "edge")
                self.held |= set(verdict.bounds)
                continue
            sizes = np.sqrt(np.abs(np.diag(shape.information)).clip(np.finfo(float).eps))
            bends, axes = np.linalg.eigh(shape.information / np.outer(sizes, sizes))
            axes = axes / sizes[:, None]
            covariance = (axes / bends.clip(np.finfo(float).eps)) @ axes.T
            spread = np.sqrt(np.diag(covariance)) / units
            weakest = int(free[np.argmax(spread)])
            if (bends[0] < _SUSPECT or spread.max() > _WIDE) and self._ridge_of(weakest):
                continue
            verdict.covariance[np.ix_(free, free)] = covariance
            verdict.is_settled = bends[0] > 0 and shape.slope @ covariance @ shape.slope < _RIDGE
            return

    def limit(self, which: int, sign: int) -> float:
        """Where the profile likelihood has fallen too far, on one side."""
        surface, near, floor = self.surface, self.verdict.place, self.top - ONE_SIDED
        reach = min(surface.reach[which], 1e6 * surface.units(near)[which])
        begin = good = float(np.clip(near[which], -reach, reach))
        bad = sign * reach
        if surface(_at(near, which, bad)) > floor:
            return sign * np.inf
        for _ in range(_BISECTIONS):  # with the others held, which is quick
            middle = (good + bad) / 2
            is_high = surface(_at(near, which, middle)) > floor
            good, bad = (middle, bad) if is_high else (good, middle)
        step, is_bracketed = float(np.clip(abs(good - begin), 1e-6, 0.1)), False
        for _ in range(_BISECTIONS):
            value = good + sign * step
            if abs(value) > reach:
                return sign * np.inf
            if surface(trial := self.profile(which, value, near)) > floor:
                good, near = value, trial
            elif not is_bracketed:
                is_bracketed, least = True, step / 2**_PROFILE_BISECTIONS
            step *= 0.5 if is_bracketed else 4
            if is_bracketed and step < least:
                break
        return good


def examined(surface: Surface, place: Floats, home: Floats) -> Verdict:
    work = _Examination(surface, place, home)
    work.pin_ends()
    work.find_covariance()
    verdict = work.verdict
    for which, side in verdict.bounds.items():
        low = -np.inf if side == "lower" else work.limit(which, -1)
        verdict.limits[which] = low, np.inf if side == "upper" else work.limit(which, 1)
    for which in np.flatnonzero(np.diag(verdict.covariance) > _NEAR_END**2).tolist():
        for sign, end in zip((-1, 1), surface.scales[which]):
            if np.isfinite(end) and which not in verdict.undetermined:
                place = work.profile(which, sign * surface.reach[which], verdict.place)
                if surface(place) > work.top - _TWO_SIDED:
                    verdict.near_ends[which] = sign
    return verdict
