"""The commands that go from field data to a model, and from uncertain inputs to answers."""

from __future__ import annotations

from typing import Annotated

from typer import Argument

import smp
from smp.cli import options as o
from smp.cli.options import (
    SIMULATING,
    SOLVING,
    Shared,
    assignments,
    destination,
    option,
    sharing,
)
from smp.cli.output import export, refuse_overwriting, save_plot, show, wrote

Dates = Annotated[
    str | None,
    option(
        "--dates",
        "READING",
        "How dates are written, if the table leaves it open: day-first, month-first, year-first, "
        "year-month, years, serial-days, unix-seconds or unix-milliseconds.",
    ),
]
Intervals = Annotated[
    str,
    option(
        "--intervals", "KIND", "profile (likelihood ratio), wald, or auto: profile for few events."
    ),
]


@sharing(f"{SIMULATING} method as_json")
def fit(
    shared: Shared,
    log: Annotated[
        str, Argument(metavar="LOG", help="A .csv or .xlsx table of unit, time, state and event.")
    ],
    estimate: Annotated[
        list[str], option("--estimate", "NAME", "A parameter, or several with commas. Repeatable.")
    ],
    inspections: Annotated[
        bool, option("--inspections", "", "Rows say where a unit was seen, not when it got there.")
    ] = False,
    intervals: Intervals = "auto",
    dates: Dates = None,
    measure: o.Measures = None,
    plot: o.Plot = None,
    output: Annotated[
        str | None,
        destination(
            "-o --output", o.MODELS, "Save the model with the estimates and their distribution."
        ),
    ] = None,
) -> None:
    """Estimate parameters from a log, with 95% intervals for them and for every measure.

    \b
    Examples:
      smp fit pump.yaml log.csv --estimate shape --estimate scale --plot fit.svg -o fitted.yaml
      smp fit grades.yaml visits.xlsx --inspections --estimate wear,mend
    """
    refuse_overwriting(shared.model, output)
    reading = {"log": log, "inspections": inspections, "dates": dates, "encoding": shared.encoding}
    result = shared.run(
        smp.fit, estimate=",".join(estimate), measures=measure, intervals=intervals, **reading
    )
    show(result, shared.as_json)
    if output:
        smp.save(result.fitted_model, output)
        wrote(output)
    save_plot(result, plot)


@sharing(SOLVING)
def uncertainty(
    shared: Shared,
    measure: o.Measures = None,
    draws: Annotated[
        int | None, option("--draws", "N", "How many; by default, fewer for slower models.")
    ] = None,
    vary: o.Ranges = None,
    minimize: o.Minimize = None,
    maximize: o.Maximize = None,
    plot: o.Plot = None,
    output: Annotated[
        str | None,
        destination("-o --output", o.TABLES, "Write the draws as .csv, or the result as .json."),
    ] = None,
) -> None:
    """The spread of each measure, or of the best policy, under the distributions in 'uncertain:'.

    \b
    Examples:
      smp uncertainty fitted.yaml --plot spread.svg
      smp uncertainty fitted.yaml --minimize cost --vary age=0:inf
    """
    goal = {"vary": assignments(vary, "--vary"), "minimize": minimize, "maximize": maximize}
    result = shared.run(smp.uncertainty, measures=measure, draws=draws, **goal)
    export(result, output)
    show(result, shared.as_json)
    save_plot(result, plot)
