"""From a verdict to what users read: values, intervals, warnings, and the model that holds them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import combinations

import numpy as np

from smp.errors import listing
from smp.fitting.inference import ONE_SIDED, Verdict
from smp.fitting.measure_intervals import Z
from smp.fitting.transforms import Scale
from smp.model.model import Model, share_uncertainty
from smp.statespace.binding import Settings, with_settings

_VAGUE = 1.0  # the standard error of a logarithm or a logit, above which Wald's interval is rough
_DECIMALS = 8  # of a saved correlation
_SAVED_DIGITS = 12


class Estimates:
    def __init__(self, names: Sequence[str], scales: Sequence[Scale], verdict: Verdict) -> None:
        self.names, self.scales, self.verdict = names, scales, verdict
        self.sds = np.sqrt(np.diag(verdict.covariance))
        self.values = {n: s.value(x) for n, s, x in zip(names, scales, verdict.place.tolist())}
        self.undetermined = [names[which] for which in verdict.undetermined]
        self.at_bound = {names[which]: side for which, side in verdict.bounds.items()}

    def standard_errors(self) -> dict[str, float]:
        return {
            name: float(sd * scale.slope(place)) if sd and name not in self.undetermined else np.nan
            for name, scale, place, sd in zip(self.names, self.scales, self.verdict.place, self.sds)
        }

    def interval(self, which: int) -> list[float]:
        place, sd = self.verdict.place[which], self.sds[which]
        ends = self.verdict.limits.get(which) or (place - Z * sd, place + Z * sd)
        is_open = self.names[which] in self.undetermined
        return list(self.scales[which]) if is_open else [self.scales[which].value(x) for x in ends]

    def correlations(self) -> dict[str, dict[str, float]]:
        found: dict[str, dict[str, float]] = {}
        for one, other in combinations(np.flatnonzero(self.sds).tolist(), 2):
            value = self.verdict.covariance[one, other] / (self.sds[one] * self.sds[other])
            if value := round(float(value), _DECIMALS if abs(value) > 1e-4 else 3):
                found.setdefault(self.names[one], {})[self.names[other]] = value
        return found

    def _distribution_at_bound(self, which: int) -> str | None:
        """The likelihood's own shape where an event was never seen."""
        (low, high), (least, most) = self.interval(which), self.scales[which]
        side = self.verdict.bounds[which]
        if side == "upper" and most == np.inf and low > 0:
            return f"scipy.invgamma(a=1, scale={low * ONE_SIDED:.6g})"
        if not 0 < high - low < np.inf:
            return None
        if side == "lower" and most == np.inf:
            return f"scipy.expon(loc={low:g}, scale={(high - low) / ONE_SIDED:.6g})"
        if side == "edge" or not high - low < most - least < np.inf:
            return f"scipy.uniform(loc={low!r}, scale={high - low!r})"
        trials = f"{-ONE_SIDED / np.log1p((low - high) / (most - least)):.6g}"
        shapes = f"a=1, b={trials}" if side == "lower" else f"a={trials}, b=1"
        return f"scipy.beta({shapes}, loc={least:g}, scale={most - least:g})"

    def model(self, written: Model, settings: Settings) -> Model:
        short = {name: float(f"{value:.{_SAVED_DIGITS}g}") for name, value in self.values.items()}
        made = with_settings(with_settings(written, settings), short)
        share_uncertainty(written, made, self.names)
        for which, name in enumerate(self.names):
            if self.sds[which]:
                made.uncertain[name] = self.scales[which].distribution(
                    self.verdict.place[which], self.sds[which]
                )
            elif which in self.verdict.bounds and (
                distribution := self._distribution_at_bound(which)
            ):
                made.uncertain[name] = distribution
        made.correlations |= {one: dict(others) for one, others in self.correlations().items()}
        return made

    def warnings(self) -> Iterator[str]:
        verdict = self.verdict
        for ridge in verdict.ridges:
            names = listing(f"'{self.names[which]}'" for which in ridge)
            yield (
                f"the log cannot determine {names} apart from one another, so the values shown are "
                "one choice of many that fit as well; --set one, and estimate the rest"
                if len(ridge) > 1
                else f"the log cannot determine {names}: other values fit as well, so the one "
                "shown is no estimate, and is saved with no distribution; leave it out of "
                "--estimate"
            )
        for name, side in self.at_bound.items():
            where = f"its {side} bound" if side != "edge" else "a bound that the model or log sets"
            yield (
                f"'{name}' ends on {where}, at {self.values[name]:.6g}. It has no standard error, "
                "and its interval is from the profile likelihood"
            )
        for which, sign in verdict.near_ends.items():
            end = f"{self.names[which]} = {self.scales[which][sign > 0]:g}"
            yield f"the log does not rule out {end}, though its interval stops short of that"
        is_vague = (self.sds > _VAGUE) & ~np.array([scale.is_plain for scale in self.scales])
        if vague := [
            n for n, own in zip(self.names, is_vague) if own and n not in self.undetermined
        ]:
            yield f"the log says little of {listing(vague)}, so the intervals are rough"
        if not verdict.is_settled:
            yield (
                "the search did not settle on a maximum, so the estimates and their errors may be "
                "off; estimate fewer parameters, or give other starting values with --set"
            )
