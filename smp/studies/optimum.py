"""`optimize`: the best values of some parameters."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from smp.arrays import as_mapping
from smp.errors import ModelError
from smp.expressions.syntax import Node, excerpt, parse, unparse
from smp.model.conversion import in_unit_of
from smp.model.model import Model
from smp.model.parts import BUILT_IN_MEASURES
from smp.results.studies import Optimum, Policy
from smp.simulation.effort import BUDGET, PRECISION, Effort
from smp.solvers.choice import methods_for
from smp.statespace.binding import Settings, compiled
from smp.statespace.exploration import MAX_STATES
from smp.statespace.measures import with_measures
from smp.statespace.plain import actions_of
from smp.studies.evaluation import Evaluator, agree, paired_error
from smp.studies.line_search import Place, Search
from smp.studies.multivariate_search import Descent
from smp.studies.ranges import Range, varied

_TOUCHING = 1e-8  # places this close, relatively, print alike


class Slack(NamedTuple):
    """One inequality of a constraint, as an expression that must be 0 or more."""

    constraint: str
    expression: str
    strict: bool  # 0 is not enough


def _slacks(constraint: str, node: Node) -> list[Slack]:
    if node.kind == "and":
        return [slack for part in node.parts for slack in _slacks(constraint, part)]
    if node.kind != "compare" or {"==", "!="} & set(node.labels):
        raise ModelError(
            f"cannot use {excerpt(unparse(node))} as a constraint; write an inequality, such as "
            "'availability >= 0.99'"
        )
    sides = [f"({unparse(part)})" for part in node.parts]
    return [
        Slack(constraint, f"{a} - {b}" if ">" in sign else f"{b} - {a}", "=" not in sign)
        for a, sign, b in zip(sides, node.labels, sides[1:])
    ]


def typical_points(ranges: Sequence[Range]) -> list[dict[str, float]]:
    """The model's own values if they are in range, and a point well inside the ranges."""
    inner = {}
    for span in ranges:
        scan = span.scan(coarse=True)
        inner[span.name] = float(scan[len(scan) // 2])
    usual = {
        span.name: span.usual if span.low <= span.usual <= span.high else inner[span.name]
        for span in ranges
    }
    return [usual, inner]


def optimize(
    model: Model,
    parameters: Settings = None,
    *,
    vary: Mapping[str, Any] | None = None,
    minimize: str | None = None,
    maximize: str | None = None,
    integer: Sequence[str] | str = (),
    subject_to: Sequence[str] | str = (),
    method: str = "auto",
    seed: int | None = 0,
    precision: float = PRECISION,
    budget: float = BUDGET,
    jobs: int | None = None,
    executor: Executor | None = None,
    max_states: int = MAX_STATES,
) -> Optimum | Policy:
    """The values within the ranges of `vary` that make a measure least or greatest.

    A range is (low, high) or "low:high". It may be unbounded, and the answer may be `inf`: never.
    Parameters named in `integer` are whole, as are those that count units or crews.
    `subject_to` holds inequalities between measures, such as "availability >= 0.99". With no
    `vary`, the answer is the best action in each state.
    """
    goal = minimize or maximize
    if goal is None or (minimize and maximize):
        raise ModelError("give exactly one of --minimize MEASURE and --maximize MEASURE")
    constraints = [subject_to] if isinstance(subject_to, str) else list(subject_to)
    effort, sense = (
        Effort(seed, precision, budget, jobs, executor),
        "minimize" if minimize else "maximize",
    )
    if vary is None or not len(vary):
        if not actions_of(compiled(model).model):
            raise ModelError(
                "give a range with --vary NAME=LOW:HIGH, or give transitions an 'action'"
            )
        if constraints or integer:
            raise ModelError(
                "--subject-to and --integer need --vary: under a constraint the best policy may "
                "have to choose at random. Put a price on it in the measure instead"
            )
        from smp.studies.policies import best_actions

        return best_actions(model, parameters, goal, sense, methods_for(method), effort, max_states)
    slacks = [
        slack for text in constraints for slack in _slacks(text, parse(in_unit_of(model, text)))
    ]
    extended, names = with_measures(model, [goal, *(slack.expression for slack in slacks)])
    scope, specs = compiled(model).scope(parameters), varied(model, vary)
    whole = {
        compiled(model).known_parameter(name)
        for name in ([integer] if isinstance(integer, str) else integer)
    }
    for name in sorted(whole - set(specs)):
        raise ModelError(f"'{name}' is to be whole but is not varied; add --vary {name}=low:high")
    amounts = [text for unit in model.units.values() for text in (unit.count, unit.active)]
    for text in filter(None, (*amounts, *model.crews.values())):
        # So in `2 + spares`, but not in `ceil(0.9*load)`.
        if all(node.kind != "call" and "*" not in node.labels for node in parse(text).walk()):
            whole.update(parse(text).names())
    whole.update(own.whole for own in model._requirements if own.whole)
    ranges = [Range.of(name, spec, scope, name in whole) for name, spec in specs.items()]
    evaluator = Evaluator(
        extended, as_mapping(parameters), names, methods_for(method), effort, max_states
    )
    search, best = _confirmed_best(
        evaluator.settled(typical_points(ranges)), ranges, 1.0 if minimize else -1.0, slacks
    )
    _refuse_if_unmet(search, best, slacks)
    result = _optimum(model, search, best, sense, constraints)
    result.warnings += _open_ends(search, best, slacks)
    return result


def _confirmed_best(
    evaluator: Evaluator, ranges: Sequence[Range], sign: float, slacks: Sequence[Slack]
) -> tuple[Search, Place]:
    """The best place. If solving it alone gives another answer, no batch is trusted."""
    strict = [slack.strict for slack in slacks]
    search = Descent(evaluator, ranges, sign, strict)
    best = search.best()
    if best in search.alone or agree(search.rows[best], evaluator([search.point(best)])[0]):
        return search, best
    search = Descent(replace(evaluator, batch=1), ranges, sign, strict)
    return search, search.best()


def _open_ends(search: Search, best: Place, slacks: Sequence[Slack]) -> list[str]:
    """Warnings of strict constraints that the best place all but touches."""
    if search.noisy or not any(search.strict):
        return []
    is_near = np.ravel(np.isclose(list(search.rows), best, rtol=_TOUCHING, atol=0).all(axis=1))
    beside = [row for row, near in zip(search.rows.values(), is_near) if near]
    return [
        f"the best lies at the very edge of '{slack.constraint}', which leaves that edge out, so "
        "the answer is a point just inside it"
        for column, slack in enumerate(slacks)
        if slack.strict and any(search.misses(row)[column] for row in beside)
    ]


def _refuse_if_unmet(search: Search, best: Place, slacks: Sequence[Slack]) -> None:
    miss, row = search.key(best)[0], search.rows[best]
    if miss == np.inf and np.isnan(row.values).any():
        reason = (
            row.failure
            or f"'{search.evaluator.names[int(np.isnan(row.values).argmax())]}' is undefined"
        )
        raise ModelError(f"no point in the range could be evaluated: {reason}")
    if miss > 0:
        where = ", ".join(f"{span.name} = {value:.6g}" for span, value in zip(search.ranges, best))
        misses = [
            f"'{slack.constraint}' by {max(-value, 0) + 0.0:.3g}"
            for slack, value, missed in zip(slacks, row.values[1:], search.misses(row))
            if missed
        ]
        raise ModelError(
            "the constraints are infeasible: no point in the range meets them. The nearest, "
            f"{where}, "
            f"misses {' and '.join(misses)}; relax a constraint or widen the range"
        )


def _bracket(span: Range, tried: list[float], tied: list[float]) -> tuple[float, float]:
    """The optimum may be anywhere short of the nearest values that were shown to be worse."""
    step = 1 if span.whole else 0
    return (
        max((x + step for x in tried if x < min(tied)), default=min(tied)),
        min((x - step for x in tried if x > max(tied)), default=max(tied)),
    )


def _optimum(
    model: Model, search: Search, best: Place, sense: str, constraints: list[str]
) -> Optimum:
    ranges, goal, point = search.ranges, search.evaluator.names[0], search.point(best)
    # The answer is measured afresh: the run that chose it would flatter it.
    seed = (search.evaluator.effort.seed or 0) + 1
    afresh = replace(
        search.evaluator,
        effort=replace(search.evaluator.effort, seed=seed),
        methods=search.evaluator.methods if search.noisy else methods_for("auto"),
    )
    names = list(dict.fromkeys([*BUILT_IN_MEASURES, *model.measures, goal]))
    final = replace(afresh, names=names, plan=None)([point])[0]
    if final.failure:
        final, names = search.rows[best], list(afresh.names)
    own = tuple(span.usual for span in ranges)
    is_known = own in search.rows and not search.noisy
    chosen, usual = (search.rows[best], search.rows[own]) if is_known else afresh([point, {}])
    before, after = float(usual.values[0]), float(chosen.values[0])
    result = Optimum(
        model=model,
        sense=sense,
        objective=goal,
        constraints=constraints,
        method=final.method,
        parameters={
            s.name: int(x) if s.whole and math.isfinite(x) else x for s, x in zip(ranges, best)
        },
        measures=dict(zip(names, final.values.tolist())),
        errors=dict(zip(names, final.errors.tolist())),
        at_bound={},
        baseline={"parameters": search.point(own), "value": before},
        gain=0.0 if before == after else search.sign * (before - after),
        gain_error=paired_error(usual, chosen),
        uncertainty={},
        evaluations=len(search.rows),
        warnings=[*afresh.warnings(point), *final.notes],
    )
    if any(search.misses(usual)):
        result.warnings.append(
            "the model's own values do not meet the constraints, so the gain may be negative"
        )
    for axis in range(len(ranges)):
        _look_along(result, search, best, axis)
    return result


def _look_along(result: Optimum, search: Search, best: Place, axis: int) -> None:
    """Add to a result what the points tried along one range say of it."""
    span, goal, others = search.ranges[axis], result.objective, best[:axis] + best[axis + 1 :]
    line = sorted(place for place in search.rows if place[:axis] + place[axis + 1 :] == others)
    usable = [place for place in line if search.key(place)[0] < np.inf]
    tied = [place[axis] for place in usable if search.no_worse(place, best)]
    if len(tied) == len(usable) > 1:
        result.warnings.append(f"{goal} does not depend on {span.name} here, so any value serves")
    elif search.noisy:
        result.uncertainty[span.name] = _bracket(span, [place[axis] for place in line], tied)
    ends = ("lower", span.low, usable[0], line[:2]), ("upper", span.high, usable[-1], line[-2:])
    for side, bound, last, beyond in ends:
        if best == last and last in beyond and len(line) > 1:
            result.at_bound[span.name] = side
            if math.isinf(bound):
                result.parameters[span.name] = bound
            if best[axis] != bound:
                result.warnings.append(
                    f"{goal} improves towards {span.name} = {bound:g}, where the model has no "
                    f"value; the measures are at {best[axis]:g}"
                )
    if failed := [place for place in line[1:-1] if search.rows[place].failure]:
        result.warnings.append(
            f"{len(failed)} values of {span.name} between {failed[0][axis]:g} and "
            f"{failed[-1][axis]:g} were passed over: {search.rows[failed[0]].failure}"
        )
