"""An age-replacement model that holds a fitted life, and the uncertainty of its parameters."""

from __future__ import annotations

import json

from smp.fitting.estimates import Estimates
from smp.fitting.inference import WALD
from smp.fitting.lives.families import FamilyFit
from smp.formats.reader import read_model
from smp.model.model import ModelData

_DESCRIPTION = (
    "A unit is made as good as new when it fails or when it reaches the planned age. The two costs "
    "are placeholders; put in your own."
)


def replacement_model(
    life: FamilyFit, repair: FamilyFit | None, planned_stop: float, name: str, time_unit: str
) -> ModelData:
    """The planned age is infinite, so that a best age is compared with running to failure."""
    fits = {"life": (life, "")} | ({"repair": (repair, "repair_")} if repair else {})
    parameters, clocks = dict[str, object](), dict[str, str]()
    for clock, (fit, prefix) in fits.items():
        parameters |= {prefix + key: value for key, value in fit.estimates.values.items()}
        clocks[clock] = fit.text({key: prefix + key for key in fit.estimates.values})
    states = {"working": "up", "broken": "failed"}
    transitions: list[object] = [
        {"from": "working", "to": "broken", "clock": "life"},
        {"from": "broken", "to": "working"} | ({"clock": "repair"} if repair else {}),
    ]
    if planned_stop:
        parameters["planned_stop"], states["stopped"] = float(f"{planned_stop:.6g}"), "down"
        transitions += [
            {"from": "working", "to": "stopped", "clock": "due"},
            {"from": "stopped", "to": "working", "clock": "deterministic(planned_stop)"},
        ]
    else:
        transitions += [{"from": "working", "to": "working", "clock": "due", "restart": ["life"]}]
    data = {
        "description": _DESCRIPTION,
        "parameters": parameters | {"age": "inf", "planned_cost": 1, "failure_cost": 10},
        "clocks": clocks | {"due": "deterministic(age)"},
        "states": states,
        "transitions": transitions,
        "measures": {"cost": "failure_cost*frequency(life) + planned_cost*frequency(due)"},
    }
    model = read_model(json.dumps(data), "")
    model.name, model.time_unit = f"Age replacement, fitted to {name}", time_unit
    for fit, prefix in fits.values():
        transforms = {prefix + key: own for key, own in fit.estimates.transforms.items()}
        model = Estimates(transforms, fit.inference, WALD).model(model, None)
    return model
