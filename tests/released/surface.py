"""What programs may rely on. To record a release: python -m tests.released.surface"""

import inspect
import json
import re
from dataclasses import asdict
from pathlib import Path

import smp
from tests.helpers import run, run_json

HERE = Path(__file__).parent
RECORD = HERE / "surface.json"
FILES = sorted(HERE.glob("format-*/*.yaml"))
RANGE = ["--vary", "lambda=0.01:1"]
COMMANDS = {
    "check": [],
    "solve": [],
    "simulate": ["--precision", "10%"],
    "transient": ["--at", "1", "--periods"],
    "derive": [],
    "sweep": ["--vary", "lambda=0.01,0.1"],
    "optimize": ["--maximize", "profit", *RANGE],
    "threshold": ["--where", "profit = 0", *RANGE],
    "sensitivity": [],
}


def arguments(thing):
    """Their names, each with its place if it may be given by position."""
    if not callable(thing) or (inspect.isclass(thing) and issubclass(thing, Exception)):
        return []
    every = enumerate(inspect.signature(thing).parameters.values())
    return [f"{p.name}@{n}" if p.kind is p.POSITIONAL_OR_KEYWORD else p.name for n, p in every]


def surface():
    """For each function, result and command: its arguments, attributes, flags or JSON keys."""
    model, vary = smp.load("post-repair"), {"lambda": (0.01, 1)}
    found = {name: arguments(getattr(smp, name)) for name in smp.__all__} | {"Result": []}
    for thing in (
        model,
        smp.check(model),
        smp.solve(model),
        smp.transient(model, [1]),
        smp.derive(model),
        smp.sweep(model, vary),
        smp.optimize(model, maximize="profit", vary=vary),
        smp.threshold(model, where="profit = 0", vary=vary),
        smp.sensitivity(model),
    ):
        public = [name for name in dir(thing) if not name.startswith("_")]
        found[f"{type(thing).__name__} has"] = public
        found |= {
            f"{type(thing).__name__}.{name}": given
            for name in public
            if (given := arguments(getattr(thing, name)))
        }
    for command, words in COMMANDS.items():
        found[f"smp {command} --json"] = list(run_json(command, "post-repair", *words))
    for command in [*COMMANDS, "models", "new", "convert", "schema", "draw", "report"]:
        flags = re.findall(r"(?m)^\W+(--[a-z-]+)", run(command, "--help")[1])
        found[f"smp {command}"] = sorted(set(flags))
    return found


def meaning(path):
    """What a model file holds, and its measures with their errors."""
    model = smp.load(path)
    result = smp.solve(model, precision=0.03).to_dict()
    parts = [*model.states.values(), *model.transitions, *model.rules, *model.clocks.values()]
    return {
        "values held": sum(bool(value) for part in parts for value in asdict(part).values()),
        "measures": {name: [x, result["errors"][name]] for name, x in result["measures"].items()},
    }


if __name__ == "__main__":
    record = surface() | {f"{path.parent.name}/{path.name}": meaning(path) for path in FILES}
    lines = (f"{json.dumps(key)}: {json.dumps(record[key])}" for key in sorted(record))
    RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n", "utf-8")
