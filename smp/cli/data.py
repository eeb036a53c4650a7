"""The commands that go from field data to a model, and from uncertain inputs to answers."""

from __future__ import annotations

from typing import Annotated

import smp
from smp.cli import options as o
from smp.cli.options import PLOTS, SOLVING, TABLES, Shared, assignments, option, sharing
from smp.cli.output import check_destination, export, show, wrote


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
        option("-o --output", "FILE", "Write the draws as .csv, or the result as .json."),
    ] = None,
) -> None:
    """How sure each measure, or the best policy, is under the laws in 'uncertain:'.

    \b
    Examples:
      smp uncertainty fitted.yaml --plot spread.svg
      smp uncertainty fitted.yaml --minimize cost --vary age=0:inf
    """
    check_destination(plot, PLOTS, "--plot")
    check_destination(output, TABLES, "-o")
    goal = {"vary": assignments(vary, "--vary"), "minimize": minimize, "maximize": maximize}
    result = shared.run(smp.uncertainty, measures=measure, draws=draws, **goal)
    export(result, output)
    show(result, shared.as_json)
    if plot:
        result.plot(plot)
        wrote(plot)
