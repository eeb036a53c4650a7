"""The commands that answer for one set of parameter values."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated, Any

import numpy as np
import typer
from typer import Option

import smp
from smp.cli import options as o
from smp.cli.options import assignments, number, state_limit
from smp.cli.output import check_destination, export, show, showing_progress, warn, wrote
from smp.formats.files import write_atomically
from smp.simulation.effort import BUDGET
from smp.statespace.exploration import MAX_STATES
from smp.tables import legible

PLOTS, TABLES = (".svg", ".png", ".pdf"), (".csv", ".json")


@contextmanager
def working(
    seed: int,
    precision: str,
    budget: float,
    jobs: int | None,
    scheduler: str | None,
    max_states: float,
) -> Iterator[dict[str, Any]]:
    """The options that every solver takes, with progress shown and any cluster connected."""
    options = {
        "seed": seed,
        "precision": number(precision, "--precision"),
        "budget": budget,
        "jobs": jobs,
        "max_states": state_limit(max_states),
    }
    with showing_progress():
        if scheduler is None:
            yield options
            return
        from smp.workers import cluster

        with cluster(scheduler) as executor:
            yield options | {"executor": executor}


def check(
    model: o.ModelName,
    settings: o.Set = None,
    as_json: o.Json = False,
    max_states: o.MaxStates = MAX_STATES,
) -> None:
    """Validate a model; give its class, its regeneration points and any warnings.

    \b
    Example:
      smp check correlated-pm
    """
    with showing_progress():
        result = smp.check(
            smp.load(model), assignments(settings, "--set"), max_states=state_limit(max_states)
        )
    show(result, as_json)


def solve(
    model: o.ModelName,
    settings: o.Set = None,
    method: o.Method = "auto",
    verify: Annotated[
        bool, Option("--verify", metavar="", help="Simulate as well, and flag any disagreement.")
    ] = False,
    states: o.States = False,
    as_json: o.Json = False,
    max_states: o.MaxStates = MAX_STATES,
    seed: o.Seed = 0,
    precision: o.Precision = "0.1%",
    budget: o.Budget = BUDGET,
    jobs: o.Jobs = None,
    scheduler: o.Scheduler = None,
) -> None:
    """Long-run availability, MTSF, your own measures, and the embedded chain.

    \b
    Examples:
      smp solve post-repair
      smp solve correlated-pm --set r=0.7 --set alpha1=0.2 --json
      smp solve two-servers --verify --precision 1%
    """
    with working(seed, precision, budget, jobs, scheduler, max_states) as options:
        result = smp.solve(
            smp.load(model), assignments(settings, "--set"), method=method, verify=verify, **options
        )
    result._all_states = states
    show(result, as_json)
    if any(verdict["agrees"] is False for verdict in (result.verification or {}).values()):
        raise typer.Exit(1)


def simulate(
    model: o.ModelName,
    settings: o.Set = None,
    states: o.States = False,
    as_json: o.Json = False,
    max_states: o.MaxStates = MAX_STATES,
    seed: o.Seed = 0,
    precision: o.Precision = "0.1%",
    budget: o.Budget = BUDGET,
    jobs: o.Jobs = None,
    scheduler: o.Scheduler = None,
) -> None:
    """The long-run measures of any model by simulation, with 95% intervals.

    \b
    Example:
      smp simulate hot-standby --seed 1 --precision 0.5%
    """
    solve(
        model,
        settings,
        "simulation",
        False,
        states,
        as_json,
        max_states,
        seed,
        precision,
        budget,
        jobs,
        scheduler,
    )


def transient(
    model: o.ModelName,
    at: Annotated[str | None, Option("--at", metavar="T,T,...", help="The times.")] = None,
    to: Annotated[
        str | None, Option("--to", metavar="T", help="Evenly spaced times from 0 to this.")
    ] = None,
    points: Annotated[
        int, Option("--points", metavar="N", min=2, max=100_000, help="How many times --to gives.")
    ] = 201,
    periods: Annotated[
        bool, Option("--periods", metavar="", help="Add the long-run laws of up and down periods.")
    ] = False,
    quantiles: Annotated[
        str, Option("--quantiles", metavar="P,P,...", help="Of the time to system failure.")
    ] = "0.05,0.1,0.5,0.9,0.95",
    plot: o.Plot = None,
    output: o.Csv = None,
    settings: o.Set = None,
    method: o.Method = "auto",
    states: o.States = False,
    as_json: o.Json = False,
    max_states: o.MaxStates = MAX_STATES,
    seed: o.Seed = 0,
    precision: o.Precision = "0.1%",
    budget: o.Budget = BUDGET,
    jobs: o.Jobs = None,
    scheduler: o.Scheduler = None,
) -> None:
    """A(t), R(t), averages up to t, and the law of the time to failure.

    \b
    Examples:
      smp transient two-servers --at 5,50,500
      smp transient proof-test --to 43800 --plot curves.svg -o curves.csv
    """
    if (at is None) == (to is None):
        raise smp.ModelError("give the times with either --at 1,10,100 or --to T")
    check_destination(plot, PLOTS, "--plot")
    check_destination(output, TABLES, "-o")
    times = [number(text, "--to" if at is None else "--at") for text in (at or to or "").split(",")]
    if to is not None:
        if len(times) > 1 or not 0 < times[0] < np.inf:
            raise smp.ModelError(f"--to is {to}; give one positive, finite time")
        times = (times[0] * np.arange(points) / (points - 1)).tolist()
    shares = [number(text, "--quantiles") for text in quantiles.split(",") if text.strip()]
    with working(seed, precision, budget, jobs, scheduler, max_states) as options:
        given = assignments(settings, "--set")
        result = smp.transient(
            smp.load(model),
            times,
            given,
            periods=periods,
            quantiles=shares,
            states=states,
            method=method,
            **options,
        )
        export(result, output)
        if plot:
            result.plot(plot)
            wrote(plot)
    show(result, as_json)


def derive(
    model: o.ModelName,
    general: Annotated[
        bool, Option("--general", metavar="", help="Keep every named clock's law arbitrary.")
    ] = False,
    latex: Annotated[
        bool, Option("--latex", metavar="", help="Give a LaTeX document, with the diagram.")
    ] = False,
    output: Annotated[
        str | None,
        Option("-o", "--output", metavar="FILE", help="Write it as .tex, .txt or .json."),
    ] = None,
    settings: o.Set = None,
    as_json: o.Json = False,
) -> None:
    """Closed forms for p_ij, mean sojourn times, MTSF, availability and your measures.

    \b
    Examples:
      smp derive post-repair
      smp derive two-servers --general --latex > two-servers.tex
    """
    check_destination(output, (".tex", ".txt", ".json"), "-o")
    if latex and as_json:
        raise smp.ModelError("give either --latex or --json")
    with showing_progress():
        result = smp.derive(smp.load(model), assignments(settings, "--set"), general=general)
    if output and output.lower().endswith(".json"):
        export(result, output)
    elif output:
        write_atomically(
            output, result.latex() if latex or output.lower().endswith(".tex") else result.text()
        )
        wrote(output)
    if as_json:
        show(result, True)
        return
    if not output:
        typer.echo(result.latex() if latex else legible(result.text()), nl=False)
    warn(result.warnings)
