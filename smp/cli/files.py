"""The commands that list, start, convert and draw models."""

from __future__ import annotations

import os
from typing import Annotated

import typer
from typer import Argument, Option

import smp
from smp.cli import options as o
from smp.cli.options import assignments, state_limit
from smp.cli.output import check_destination, json_text, show_table, showing_progress, warn, wrote
from smp.cli.solving import working
from smp.errors import Fault
from smp.formats.storage import PACKAGE, bundled_files, start_file
from smp.simulation.effort import BUDGET
from smp.statespace.binding import with_settings
from smp.statespace.exploration import MAX_STATES
from smp.tables import Table

Output = Annotated[
    str,
    Option(
        "-o", "--output", metavar="FILE", help="The file to write; its extension gives the format."
    ),
]


def models(as_json: o.Json = False) -> None:
    """List the models that come with smp.

    \b
    Example:
      smp models
    """
    found = {name: smp.load(path) for name, path in bundled_files().items()}
    if as_json:
        rows = [
            {"name": name, "title": m.name, "description": m.description, "source": m.source}
            for name, m in found.items()
        ]
        typer.echo(json_text({"models": rows}))
    else:
        show_table(
            Table("", ["model", "system"], [[name, model.name] for name, model in found.items()], 2)
        )


def new(
    name: Annotated[
        str, Argument(metavar="NAME", help="The file to make; .yaml is added if need be.")
    ],
    source: Annotated[
        str | None, Option("--from", metavar="MODEL", help="Copy this model, comments and all.")
    ] = None,
) -> None:
    """Start a model from a commented file. An existing file is never overwritten.

    \b
    Examples:
      smp new plant
      smp new pumps --from two-servers
    """
    wrote(start_file(name, source))


def schema() -> None:
    """Print the JSON Schema with which editors complete and check model files.

    \b
    Example:
      smp schema > smp.schema.json
    """
    typer.echo((PACKAGE / "formats" / "model.schema.json").read_text("utf-8"), nl=False)


def convert(model: o.ModelName, output: Output, settings: o.Set = None) -> None:
    """Turn YAML, JSON or a CSV or xlsx table into .yaml, .json or, if Markov, .prism.

    \b
    Examples:
      smp convert transitions.xlsx -o plant.yaml
      smp convert post-repair -o post-repair.prism
    """
    loaded = smp.load(model)
    if os.path.exists(model) and os.path.exists(output) and os.path.samefile(model, output):
        raise smp.ModelError(
            Fault("writing over the source would lose its comments; choose another name", output)
        )
    smp.save(with_settings(loaded, assignments(settings, "--set")), output)
    warn(loaded._notes)
    wrote(output)


def draw(
    model: o.ModelName,
    output: Output,
    numbers: Annotated[
        bool, Option("--numbers", metavar="", help="Show values in place of symbols.")
    ] = False,
    shade: Annotated[
        bool, Option("--shade", metavar="", help="Shade states by their long-run probability.")
    ] = False,
    embedded: Annotated[
        bool, Option("--embedded", metavar="", help="Draw the embedded chain, with its p_ij.")
    ] = False,
    around: Annotated[
        str | None, Option("--around", metavar="STATE", help="Draw only the states near this one.")
    ] = None,
    depth: Annotated[
        int, Option("--depth", metavar="N", help="How many arrows away --around reaches.")
    ] = 1,
    settings: o.Set = None,
    max_states: o.MaxStates = MAX_STATES,
) -> None:
    """The transition diagram, as .svg, .png, .pdf, .dot, .tex (TikZ) or .mmd (Mermaid).

    \b
    Examples:
      smp draw correlated-pm -o diagram.pdf
      smp draw k-out-of-n --around broken=2 --depth 2 --numbers -o part.svg
    """
    with showing_progress():
        smp.draw(
            smp.load(model),
            path=output,
            parameters=assignments(settings, "--set"),
            numbers=numbers,
            shade=shade,
            embedded=embedded,
            around=around,
            depth=depth,
            max_states=state_limit(max_states),
        )
    wrote(output)


def report(
    model: o.ModelName,
    output: Output,
    measure: Annotated[
        str | None,
        Option("--measure", metavar="M", help="The measure whose sensitivities are shown."),
    ] = None,
    to: Annotated[
        float | None, Option("--to", metavar="T", help="Where the curves over time end.")
    ] = None,
    settings: o.Set = None,
    max_states: o.MaxStates = MAX_STATES,
    seed: o.Seed = 0,
    precision: o.Precision = "0.1%",
    budget: o.Budget = BUDGET,
    jobs: o.Jobs = None,
) -> None:
    """One self-contained HTML page: diagram, measures, curves and sensitivities.

    \b
    Example:
      smp report two-servers -o two-servers.html
    """
    check_destination(output, (".html", ".htm"), "-o")
    with working(seed, precision, budget, jobs, None, max_states) as options:
        smp.report(
            smp.load(model),
            output,
            assignments(settings, "--set"),
            measure=measure,
            until=to,
            **options,
        )
    wrote(output)
