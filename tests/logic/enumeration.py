"""Random formulas, each with its truth table."""

import random

import numpy as np

from smp.logic.formulas import FALSE, TRUE, Formula


def random_formula(seed, sizes=(1, 2, 2, 2, 3, 5), negations=0.25):
    """A formula, its root, and an array of the root's truth with an axis for each variable."""
    draw = random.Random(seed)
    formula = Formula()
    for _ in range(draw.randint(1, 7 if max(sizes) > 2 else 10)):
        formula.variable(draw.choice(sizes))
    values = np.indices(formula.sizes)

    def literal(variable):
        size = formula.sizes[variable]
        chosen = draw.sample(range(size), draw.randint(1, size - 1)) if size > 2 else [size - 1]
        return formula.literal(variable, chosen), np.isin(values[variable], chosen)

    def gate(variables, depth):
        if draw.random() < 0.02:
            constant = draw.choice([FALSE, TRUE])
            return constant, np.full(formula.sizes, constant == TRUE)
        if depth == 0 or (len(variables) == 1 and draw.random() < 0.7):
            return literal(draw.choice(variables))
        known = [made for scope, made in earlier if scope <= set(variables)]
        if known and draw.random() < 0.15:
            return draw.choice(known)
        count = draw.randint(2, 4)
        if draw.random() < 0.5:  # disjoint inputs are modules
            scopes = [variables[start::count] for start in range(min(count, len(variables)))]
        else:
            scopes = [draw.sample(variables, draw.randint(1, len(variables))) for _ in range(count)]
        gates, tables = zip(*(gate(scope, depth - 1) for scope in scopes))
        least = draw.randint(1, len(gates))
        made = formula.at_least(least, gates), np.sum(tables, axis=0) >= least
        if draw.random() < negations:
            made = formula.negation(made[0]), ~made[1]
        earlier.append((set(variables), made))
        return made

    earlier = []
    return formula, *gate(list(range(len(formula.sizes))), draw.randint(1, 4))


def chance(table, distributions):
    """The probability of the true cells, at each point."""
    found = table[..., None] * 1.0
    for distribution in distributions:
        found = sum(part * weight for part, weight in zip(found, distribution))
    return found


def events(count):
    """A formula, and a gate for the failure of each of its variables."""
    formula = Formula()
    return formula, [formula.literal(formula.variable(2), [1]) for _ in range(count)]
