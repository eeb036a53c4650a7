"""The result of `lifetimes`."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

from smp.arrays import Floats
from smp.errors import listing
from smp.model.model import ModelData
from smp.results.fit import INTERVAL_METHODS, Observed, failures_and_survivors
from smp.results.tabular import Tabular
from smp.tables import Table, figure, strict

_DIGITS = 4
_AGES = ("mean_life", "b10_life")


class LifeCurves(NamedTuple):
    title: str
    observed: Observed
    ages: Floats
    survivals: Mapping[str, Floats]  # at those ages, by distribution, with the best first
    levels: Floats  # fractions failed
    quantiles: Floats  # the best distribution's ages for them
    band: Floats  # and their 95% intervals


def _estimate(fit: Mapping[str, Any], name: str, value: float) -> list[str]:
    return [figure(number, digits=_DIGITS) for number in (value, *fit["intervals"][name])]


def _tables_of(ranking: Mapping[str, Any], what: str) -> list[Table]:
    fits, ends = ranking["fits"], ["95% from", "to"]
    best, ranks, ages, estimates = fits[ranking["best"]], [], [], []
    for name, fit in fits.items():
        scores = fit["log_likelihood"], fit["aic"], fit["aic"] - best["aic"]
        ranks.append([fit["text"], *(f"{score:.2f}" for score in scores)])
        ages.append([name, *(cell for key in _AGES for cell in _estimate(fit, key, fit[key]))])
        for key, value in fit["parameters"].items():
            error = figure(fit["standard_errors"][key], digits=_DIGITS)
            estimates.append([name, key, *_estimate(fit, key, value), error])
    ranked = ["text for a model", "log-likelihood", "AIC", "above the best"]
    of_estimates = ["distribution", "parameter", "estimate", *ends, "standard error"]
    of_ages = ["distribution", "mean", *ends, "B10", *ends]
    return [
        Table(f"Distributions of the {what}", ranked, ranks),
        Table("Their parameters", of_estimates, estimates, 2),
        Table(f"Mean {what}, and B10 (10% are shorter)", of_ages, ages),
    ]


def _verdict(ranking: Mapping[str, Any], what: str) -> list[str]:
    lines = [f"Best for the {what}: {ranking['fits'][ranking['best']]['text']}"]
    if others := listing(ranking["as_good"]):
        lines.append(f"The data cannot tell it from {others} (AIC within 2).")
    for reason in dict.fromkeys(ranking["not_fitted"].values()):
        names = listing(name for name, own in ranking["not_fitted"].items() if own == reason)
        lines.append(f"Not fitted: {names}, since {reason}.")
    return lines


@dataclass(repr=False, eq=False)
class LifetimesData(Tabular):
    """Distributions fitted to lives, as `lifetimes` returns them.

    `to_pandas` gives a row for each distribution.

    Attributes
    ----------
    fits : dict
        For each distribution, from the best to the worst: its `parameters`, `standard_errors` and
        `correlations`; its `mean_life` and `b10_life`; 95% `intervals` for all those; its
        `log_likelihood` and `aic`; and the `text` to paste into a model.
    best : str
        The distribution with the least AIC.
    as_good : list of str
        The others whose AIC is within 2 of that, so that the data cannot tell them apart.
    not_fitted : dict
        For each distribution that has no estimate, the reason.
    failures, survivors, interval_censored, late_entries : int
        The numbers of lives that were read. The third are the failures known only within a range.
    interval_method : str
        "profile" for likelihood-ratio intervals, or "wald" for those from the standard errors.
    goodness_of_fit : float or None
        The p-value of a chi-square test of the best distribution, where that can be made.
    repairs : dict or None
        For work orders, all of the above for the repair times.
    trend : dict or None
        For work orders, the `score` and `p_value` of a test of whether repairs renew.
    name, time_unit, method : str
        The table's name, the unit of the results, and how they were found.
    warnings : list of str
        Whatever limits the trust that the result deserves.

    Examples
    --------
    >>> result = smp.lifetimes([10, 20, 60], failed="all", distribution="exponential")
    >>> result.fits["exponential"]["text"]
    'exponential(rate=0.0333333)'
    """

    name: str
    time_unit: str
    failures: int
    survivors: int
    interval_censored: int
    late_entries: int
    interval_method: str
    best: str
    as_good: list[str]
    goodness_of_fit: float | None
    fits: dict[str, dict[str, Any]]
    not_fitted: dict[str, str]
    repairs: dict[str, Any] | None
    trend: dict[str, float] | None
    warnings: list[str]
    _curves: Callable[[], list[LifeCurves]]
    _model: Callable[[], ModelData]
    method: str = "maximum likelihood"

    def to_dict(self) -> dict[str, Any]:
        names = (own.name for own in fields(self) if not own.name.startswith("_"))
        return dict(strict({name: getattr(self, name) for name in names}))

    def _columns(self) -> Mapping[str, Any]:
        fits, columns = self.fits.values(), {"distribution": list(self.fits)}
        columns |= {key: [fit[key] for fit in fits] for key in ("text", "log_likelihood", "aic")}
        for key in _AGES:
            columns[key] = [fit[key] for fit in fits]
            for side, end in enumerate(("low", "high")):
                columns[f"{key}_{end}"] = [fit["intervals"][key][side] for fit in fits]
        return columns

    def _headline(self) -> list[str]:
        read = f"Read {failures_and_survivors(self.failures, self.survivors)}."
        if self.interval_censored:
            read += f" Failures known only between two ages: {self.interval_censored:,}."
        if self.late_entries:
            read += f" Lives observed only from some age: {self.late_entries:,}."
        verdicts = _verdict(vars(self), "life")
        if repairs := self.repairs:
            read += f" Repairs: {repairs['failures']:,} finished and {repairs['survivors']:,} open."
            verdicts += _verdict(repairs, "repair time")
        how = f"Method: {self.method}. Intervals: {INTERVAL_METHODS[self.interval_method]}."
        unit = f" Times are in {self.time_unit}." if self.time_unit else ""
        return [f"Distributions fitted to {self.name}", read, how + unit, *verdicts]

    def _tables(self) -> list[Table]:
        repairs = _tables_of(self.repairs, "repair time") if self.repairs else []
        return [*_tables_of(vars(self), "life"), *repairs]
