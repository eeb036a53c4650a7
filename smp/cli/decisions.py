"""The commands that vary parameters."""

from __future__ import annotations

from typing import Annotated

import typer
from typer import Option

import smp
from smp.cli import options as o
from smp.cli.options import assignments
from smp.cli.output import check_destination, export, show, warn, wrote
from smp.cli.solving import PLOTS, TABLES, working
from smp.simulation.effort import BUDGET
from smp.statespace.exploration import MAX_STATES

Ranges = Annotated[
    list[str],
    Option("--vary", metavar="NAME=LOW:HIGH", help="A parameter and its range; an end may be inf."),
]


def sweep(
    model: o.ModelName,
    vary: Annotated[
        list[str],
        Option(
            "--vary",
            metavar="NAME=VALUES",
            help="low:high:count, low:high:count:log, or a list 1,2,3. Repeatable.",
        ),
    ],
    measure: Annotated[
        list[str] | None,
        Option("--measure", metavar="M", help="Compute only this measure. Repeatable."),
    ] = None,
    plot: o.Plot = None,
    heat_map: Annotated[
        bool, Option("--heat-map", metavar="", help="Plot two parameters as a heat map.")
    ] = False,
    output: o.Csv = None,
    settings: o.Set = None,
    method: o.Method = "auto",
    as_json: o.Json = False,
    max_states: o.MaxStates = MAX_STATES,
    seed: o.Seed = 0,
    precision: o.Precision = "0.1%",
    budget: o.Budget = BUDGET,
    jobs: o.Jobs = None,
    scheduler: o.Scheduler = None,
) -> None:
    """Measures over a grid of parameter values. Ctrl-C keeps the finished rows.

    \b
    Examples:
      smp sweep post-repair --vary lambda=0.01:0.6:50 --vary alpha=0.1,0.25,0.5 \\
          --measure profit --plot profit.svg
      smp sweep age-replacement --vary age=10:1000:40:log -o costs.csv
    """
    check_destination(plot, PLOTS, "--plot")
    check_destination(output, TABLES, "-o")
    with working(seed, precision, budget, jobs, scheduler, max_states) as options:
        given = assignments(settings, "--set")
        result = smp.sweep(
            smp.load(model),
            assignments(vary, "--vary"),
            given,
            measures=measure,
            method=method,
            **options,
        )
    export(result, output)
    if as_json or not output:
        show(result, as_json)
    else:
        warn(result.warnings)
    if plot and len(result) > len(result.failures):
        result.plot(plot, heat_map=heat_map)
        wrote(plot)
    if result.interrupted or len(result.failures) == len(result):
        raise typer.Exit(130 if result.interrupted else 2)


def optimize(
    model: o.ModelName,
    vary: Ranges,
    minimize: Annotated[
        str | None,
        Option("--minimize", metavar="M", help="The measure, or expression, to make least."),
    ] = None,
    maximize: Annotated[
        str | None,
        Option("--maximize", metavar="M", help="The measure, or expression, to make greatest."),
    ] = None,
    integer: Annotated[
        list[str] | None,
        Option("--integer", metavar="NAME", help="A varied parameter that is whole. Repeatable."),
    ] = None,
    subject_to: Annotated[
        list[str] | None,
        Option("--subject-to", metavar="TEST", help="An inequality on measures. Repeatable."),
    ] = None,
    settings: o.Set = None,
    method: o.Method = "auto",
    as_json: o.Json = False,
    max_states: o.MaxStates = MAX_STATES,
    seed: o.Seed = 0,
    precision: o.Precision = "0.1%",
    budget: o.Budget = BUDGET,
    jobs: o.Jobs = None,
    scheduler: o.Scheduler = None,
) -> None:
    """The best policy over whole ranges; the answer may be inf, for never.

    \b
    Examples:
      smp optimize age-replacement --minimize cost --vary age=0:inf
      smp optimize k-out-of-n --minimize cost --vary spares=0:6 --integer spares \\
          --subject-to 'availability >= 0.9999'
    """
    with working(seed, precision, budget, jobs, scheduler, max_states) as options:
        result = smp.optimize(
            smp.load(model),
            assignments(settings, "--set"),
            vary=assignments(vary, "--vary"),
            minimize=minimize,
            maximize=maximize,
            integer=integer or (),
            subject_to=subject_to or (),
            method=method,
            **options,
        )
    show(result, as_json)


def threshold(
    model: o.ModelName,
    where: Annotated[str, Option("--where", metavar="EQUATION", help="Such as 'profit = 0'.")],
    vary: Ranges,
    settings: o.Set = None,
    method: o.Method = "auto",
    as_json: o.Json = False,
    max_states: o.MaxStates = MAX_STATES,
    seed: o.Seed = 0,
    precision: o.Precision = "0.1%",
    budget: o.Budget = BUDGET,
    jobs: o.Jobs = None,
    scheduler: o.Scheduler = None,
) -> None:
    """Every cut-off point of a parameter in a range.

    \b
    Example:
      smp threshold post-repair --where 'profit = 0' --vary lambda=0.001:5
    """
    with working(seed, precision, budget, jobs, scheduler, max_states) as options:
        given = assignments(settings, "--set")
        result = smp.threshold(
            smp.load(model),
            given,
            where=where,
            vary=assignments(vary, "--vary"),
            method=method,
            **options,
        )
    show(result, as_json)


def sensitivity(
    model: o.ModelName,
    measure: Annotated[
        str, Option("--measure", metavar="M", help="A measure, or an expression of them.")
    ] = "availability",
    plot: o.Plot = None,
    settings: o.Set = None,
    method: o.Method = "auto",
    as_json: o.Json = False,
    max_states: o.MaxStates = MAX_STATES,
    seed: o.Seed = 0,
    precision: o.Precision = "0.1%",
    budget: o.Budget = BUDGET,
    jobs: o.Jobs = None,
    scheduler: o.Scheduler = None,
) -> None:
    """Derivatives and elasticities of a measure in every parameter, ranked.

    \b
    Example:
      smp sensitivity post-repair --measure profit --plot tornado.svg
    """
    check_destination(plot, PLOTS, "--plot")
    with working(seed, precision, budget, jobs, scheduler, max_states) as options:
        result = smp.sensitivity(
            smp.load(model), measure, assignments(settings, "--set"), method=method, **options
        )
    show(result, as_json)
    if plot:
        result.plot(plot)
        wrote(plot)
