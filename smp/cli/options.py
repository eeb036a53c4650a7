"""Arguments that several commands share."""

from __future__ import annotations

from typing import Annotated

from typer import Argument, Option

from smp.errors import ModelError
from smp.expressions import evaluation
from smp.expressions.syntax import excerpt, parse

_SIMULATION = "Simulation"

ModelName = Annotated[
    str,
    Argument(
        metavar="MODEL", help="A model file, or the name of a bundled model.", show_default=False
    ),
]
Set = Annotated[
    list[str] | None,
    Option(
        "--set",
        metavar="NAME=VALUE",
        help="Give a parameter another value or expression. Repeatable.",
    ),
]
Json = Annotated[bool, Option("--json", metavar="", help="Print strict JSON in place of tables.")]
Method = Annotated[
    str,
    Option(
        "--method",
        metavar="auto|exact|simulation",
        help="auto is exact where it can be, and simulates otherwise.",
    ),
]
MaxStates = Annotated[
    float, Option("--max-states", metavar="N", help="The most states that rules may make.")
]
States = Annotated[
    bool,
    Option("--states", metavar="", help="Give the results for each state, however many there are."),
]
Plot = Annotated[
    str | None, Option("--plot", metavar="FILE", help="Draw the result as .svg, .png or .pdf.")
]
Csv = Annotated[
    str | None, Option("-o", "--output", metavar="FILE", help="Write the result as .csv or .json.")
]
Seed = Annotated[
    int,
    Option(
        "--seed",
        metavar="N",
        help="The same seed gives the same result.",
        rich_help_panel=_SIMULATION,
    ),
]
Precision = Annotated[
    str,
    Option(
        "--precision",
        metavar="SHARE",
        help="The relative half-width to aim for: 0.001, or 0.1%.",
        rich_help_panel=_SIMULATION,
    ),
]
Budget = Annotated[
    float,
    Option(
        "--budget",
        metavar="EVENTS",
        help="The most events to simulate.",
        rich_help_panel=_SIMULATION,
    ),
]
Jobs = Annotated[
    int | None,
    Option(
        "--jobs",
        metavar="N",
        help="Workers. A simulation uses every core by default, and a sweep one.",
        rich_help_panel="Workers",
    ),
]
Scheduler = Annotated[
    str | None,
    Option(
        "--scheduler",
        metavar="ADDRESS",
        help="Work on the Dask cluster at this address.",
        rich_help_panel="Workers",
    ),
]


def assignments(texts: list[str] | None, flag: str) -> dict[str, str]:
    found = {}
    for text in texts or ():
        name, sign, value = (part.strip() for part in text.partition("="))
        if not (name and sign and value):
            raise ModelError(f"cannot read {flag} {excerpt(text)}; write {flag} name=value")
        if name in found:
            raise ModelError(f"{flag} gives '{name}' twice; keep one")
        found[name] = value
    return found


def number(text: str, flag: str) -> float:
    """A plain number, an expression such as 24*365, or a percentage."""
    text = text.strip()
    text = f"({text[:-1]})/100" if text.endswith("%") else text
    try:
        evaluation.check(parse(text), ())
        return evaluation.number(text, {})
    except ModelError:
        raise ModelError(f"{flag} needs a number, not {excerpt(text)}") from None


def state_limit(max_states: float) -> int:
    if not 1 <= max_states < 2**31:
        raise ModelError(f"--max-states is {max_states:g}; give a number from 1 to 2e9")
    return int(max_states)
