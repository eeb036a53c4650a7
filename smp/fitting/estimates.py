"""A maximum in the user's terms: values, intervals, warnings, and the model that holds them."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from itertools import combinations, compress

import numpy as np

from smp.errors import listing
from smp.fitting.inference import ONE_SIDED, PROFILE, WALD, Inference
from smp.fitting.profile import Z
from smp.fitting.transforms import Transform, values_at
from smp.model.model import ModelData, copy_uncertainty
from smp.statespace.binding import Settings, with_settings

_VAGUE = 1.0  # the standard error of a logarithm or a logit, above which Wald's interval is rough
_DECIMALS = 8  # of a saved correlation
_SAVED_DIGITS = 12


class Estimates:
    def __init__(
        self, transforms: Mapping[str, Transform], inference: Inference, method: str
    ) -> None:
        """`method` is that of the intervals."""
        self.method = method
        limits = inference.limits | (inference.profile_limits() if method == PROFILE else {})
        self.names, self.transforms, self.inference = list(transforms), transforms, inference
        self.values = values_at(transforms, inference.point)
        self.undetermined = [self.names[index] for index in inference.undetermined]
        self.at_bound = {self.names[index]: side for index, side in inference.bounds.items()}
        self.standard_errors = dict.fromkeys(transforms, np.nan)
        self.intervals = {name: list(transform) for name, transform in transforms.items()}
        for index, (name, transform) in enumerate(transforms.items()):
            x, sd = inference.point[index], inference.sds[index]
            if name not in self.undetermined:
                ends = limits.get(index) or (x - Z * sd, x + Z * sd)
                self.intervals[name] = [transform.value(end) for end in ends]
                self.standard_errors[name] = float(sd * transform.derivative(x)) if sd else np.nan

    def correlations(self) -> dict[str, dict[str, float]]:
        correlations, sds = dict[str, dict[str, float]](), self.inference.sds
        for i, j in combinations(np.flatnonzero(sds).tolist(), 2):
            value = self.inference.covariance[i, j] / (sds[i] * sds[j])
            if value := round(float(value), _DECIMALS if abs(value) > 1e-4 else 3):
                correlations.setdefault(self.names[i], {})[self.names[j]] = value
        return correlations

    def _distribution_at_bound(self, name: str) -> str | None:
        """A distribution with the shape that the likelihood has when an event was never seen."""
        (low, high), (least, most) = self.intervals[name], self.transforms[name]
        side = self.at_bound[name]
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

    def model(self, written: ModelData, settings: Settings) -> ModelData:
        """The model with the estimates as its values, and their joint sampling distribution."""
        short = {name: float(f"{value:.{_SAVED_DIGITS}g}") for name, value in self.values.items()}
        fitted = with_settings(with_settings(written, settings), short)
        copy_uncertainty(written, fitted, self.names)
        for name, x, sd in zip(self.names, self.inference.point, self.inference.sds):
            if sd:
                fitted.uncertain[name] = self.transforms[name].distribution(x, sd)
            elif name in self.at_bound and (distribution := self._distribution_at_bound(name)):
                fitted.uncertain[name] = distribution
        fitted.correlations |= {name: dict(others) for name, others in self.correlations().items()}
        return fitted

    def warnings(self) -> Iterator[str]:
        for ridge in self.inference.ridges:
            names = listing(f"'{self.names[index]}'" for index in ridge)
            yield (
                f"the log cannot determine {names} apart from one another, so the values shown are "
                "one choice of many that fit as well; --set one, and estimate the rest"
                if len(ridge) > 1
                else f"the log cannot determine {names}: other values fit as well, so this value "
                "is no estimate, and is saved with no distribution; leave it out of --estimate"
            )
        for name, side in self.at_bound.items():
            where = f"its {side} bound" if side != "edge" else "a bound that the model or log sets"
            yield (
                f"'{name}' ends on {where}, at {self.values[name]:.6g}. It has no standard error, "
                "and its interval is from the profile likelihood"
            )
        for index, end in self.inference.possible_ends.items() if self.method == WALD else ():
            value = f"{self.names[index]} = {end:g}"
            yield f"the log does not rule out {value}, though its interval stops short of that"
        is_vague = (self.inference.sds > _VAGUE) & ~self.inference.objective.is_untransformed
        if vague := [n for n in compress(self.names, is_vague) if n not in self.undetermined]:
            yield f"the log says little of {listing(vague)}, so the intervals are rough"
        if not self.inference.has_converged:
            yield (
                "the search did not converge to a maximum, so the estimates and their errors may "
                "be off; estimate fewer parameters, or give other starting values with --set"
            )
