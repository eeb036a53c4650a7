"""Redraws every diagram and curve in this folder: python plots/redraw.py [FOLDER [EXTENSION]]"""

import sys
import tempfile
from pathlib import Path

import smp

SMALLER = {"disk-array": {"disks": 3, "parity": 1}}  # at full size it has too many states
FAILURE_RATES = "0.005:0.6:120"
BY_REPAIR_AND_CORRELATION = {"beta2": [0.25, 0.55, 0.85], "r": [0.2, 0.7]}

# File name, model, what is varied, and the measures to plot.
CURVES = [
    ("post-repair-mtsf", "post-repair", {"lambda": "0.005:0.1:96"}, ["mtsf"]),
    (
        "post-repair-failure-rate",
        "post-repair",
        {"lambda": FAILURE_RATES, "alpha": [0.1, 0.2, 0.5]},
        ["availability", "profit"],
    ),
    ("post-repair-revenue", "post-repair", {"C0": "0:400:41", "C1": [500, 650, 800]}, ["profit"]),
    (
        "post-repair-probability",
        "post-repair",
        {"p": "0:1:41", "alpha": [0.1, 0.2, 0.5]},
        ["availability", "profit"],
    ),
    (
        "post-repair-replacement-cost",
        "post-repair",
        {"C6": "0:10000:41", "alpha3": [0.05, 0.2, 1]},
        ["profit"],
    ),
    (
        "correlated-pm-mtsf-profit",
        "correlated-pm",
        {"alpha1": "0.02:0.3:41", **BY_REPAIR_AND_CORRELATION},
        ["mtsf", "profit"],
    ),
    (
        "spare-unit-recall-rate",
        "spare-unit",
        {"lambda_c": "0.01:1000:101:log", "nu": [1, 2, 3, 5]},
        ["availability"],
    ),
]
# File name, model, the parameter and its range, the measure, and whether more of it is better.
OPTIMA = [
    ("age-replacement-cost", "age-replacement", "age", "25:300", "cost", "minimize"),
    ("interval-reliability-age", "interval-reliability", "t0", "3:40", "limiting", "maximize"),
]


def redraw(folder: Path, extension: str) -> None:
    for name in smp.bundled_models():
        smp.draw(smp.load(name), parameters=SMALLER.get(name), path=folder / f"{name}.{extension}")
    for file, name, vary, measures in CURVES:
        smp.sweep(smp.load(name), vary, measures=measures).plot(folder / f"{file}.{extension}")
    for file, name, parameter, span, measure, sense in OPTIMA:
        model = smp.load(name)
        best = smp.optimize(model, vary={parameter: span}, **{sense: measure})
        curve = smp.sweep(model, {parameter: f"{span}:100"}, measures=measure)
        curve.plot(folder / f"{file}.{extension}", optimum=best)
    curves = smp.transient(smp.load("two-servers"), [t / 2 for t in range(401)])
    curves.plot(folder / f"two-servers-over-time.{extension}")
    with tempfile.TemporaryDirectory() as scratch:
        page = (Path(__file__).parents[1] / "docs" / "lifetimes.md").read_text("utf-8")
        (table := Path(scratch) / "pumps.csv").write_text(page.split("```csv\n")[1].split("```")[0])
        smp.lifetimes(table).plot(folder / f"lifetimes.{extension}")


if __name__ == "__main__":
    redraw(
        Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).parent, "".join(sys.argv[2:]) or "svg"
    )
