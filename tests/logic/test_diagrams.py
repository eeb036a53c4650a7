from itertools import product

import numpy as np
import pytest

from smp.logic.diagrams import Diagram
from tests.logic.enumeration import chance, random_formula


def check_against_enumeration(seed):
    formula, root, table = random_formula(seed)
    draw = np.random.default_rng(seed)
    weights = [10 ** draw.uniform(-12, 0, (size, 3)) for size in formula.sizes]
    distributions = [weight / weight.sum(axis=0) for weight in weights]
    diagram = Diagram(formula, root)
    expected = chance(table, distributions), chance(~table, distributions)
    np.testing.assert_allclose(diagram.probability(distributions), expected, rtol=1e-12)

    assignments = [(v, value) for v, size in enumerate(formula.sizes) for value in range(size)]
    can_be_false = [not table.take(value, v).all() for v, value in assignments]
    assert diagram.can_be_false(assignments).tolist() == can_be_false

    changes = [
        (v, *pair) for v, n in enumerate(formula.sizes) for pair in product(range(n), repeat=2)
    ]
    turns = [~table.take([before], v) & table.take([after], v) for v, before, after in changes]
    assert diagram.can_change(changes).tolist() == [cells.any() for cells in turns]
    expected = [
        chance(cells, [*distributions[:v], np.ones((1, 3)), *distributions[v + 1 :]])
        for cells, (v, _, _) in zip(turns, changes)
    ]
    np.testing.assert_allclose(diagram.critical(distributions, changes), expected, rtol=1e-12)


@pytest.mark.parametrize("first", range(0, 150, 50))
def test_random_formulas_agree_with_enumeration(first):
    for seed in range(first, first + 50):
        check_against_enumeration(seed)
