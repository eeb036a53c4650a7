import math
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from itertools import product

import numpy as np
import pytest

from smp.errors import TooLargeError
from smp.logic import diagrams
from smp.logic.diagrams import Diagram
from smp.logic.formulas import FALSE, TRUE, Formula
from tests.logic.enumeration import chance, events, random_formula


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


def test_random_formulas_agree_with_enumeration():
    for seed in range(80):
        check_against_enumeration(seed)


def two_valued(*chances):
    return [np.array([1 - np.atleast_1d(p), np.atleast_1d(p)]) for p in chances]


def test_equal_gates_are_one_and_constants_are_folded():
    formula, (a, b) = events(2)
    assert formula.all_of([a, b, TRUE]) == formula.at_least(3, [b, TRUE, a, FALSE])
    assert formula.any_of([a, formula.negation(a)]) == formula.all_of([]) == TRUE
    assert formula.at_least(2, [a, a]) == formula.negation(formula.literal(0, [0])) == a


@pytest.mark.parametrize("constant", [FALSE, TRUE])
def test_a_constant_needs_no_variable(constant):
    diagram = Diagram(Formula(), constant)
    assert np.ravel(diagram.probability([])).tolist() == [constant, 1 - constant]
    assert diagram.critical([], []).shape == (0, 1)


def test_a_tiny_importance_keeps_its_digits():
    formula, (a, b, c) = events(3)
    diagram = Diagram(formula, formula.any_of([a, formula.all_of([b, c])]))
    found = diagram.critical(two_valued(0.5, 0.3, 1e-20), [(1, 0, 1), (1, 1, 0)])
    np.testing.assert_allclose(found, [[0.5e-20], [0]], rtol=1e-15)


def test_weights_are_not_normalised():
    formula, gates = events(2)
    true, false = Diagram(formula, formula.all_of(gates)).probability([np.array([[0], [2.0]])] * 2)
    assert (true[0], false[0]) == (4, 0)


def test_points_are_taken_in_parts(monkeypatch):
    monkeypatch.setattr(diagrams, "_MOST_CELLS", 50)
    formula, gates = events(3)
    diagram, p = Diagram(formula, formula.at_least(2, gates)), np.linspace(0, 1, 23)
    distributions = two_valued(p, p, p)
    np.testing.assert_allclose(diagram.probability(distributions)[0], 3 * p**2 - 2 * p**3)
    np.testing.assert_allclose(diagram.critical(distributions, [(1, 0, 1)])[0], 2 * p * (1 - p))


def test_a_formula_may_be_deeper_than_python_recurses():
    formula, gates = events(1500)
    gate, expected = gates[0], 0.4
    for index, other in enumerate(gates[1:]):
        gate = (formula.all_of if index % 2 else formula.any_of)([gate, other])
        expected = 0.4 * expected if index % 2 else 0.4 + 0.6 * expected
    found, _ = Diagram(formula, gate).probability(two_valued(0.4) * len(gates))
    assert found == pytest.approx(expected)


def test_a_counting_network_with_a_common_cause_stays_small():
    formula, (cause, *units) = events(301)
    reached = [TRUE, FALSE, FALSE, FALSE]
    for unit in units:
        failed = formula.any_of([unit, cause])
        more = [formula.all_of([failed, gate]) for gate in reached]
        reached[1:] = map(formula.any_of, zip(reached[1:], more))
    diagram = Diagram(formula, reached[3], most_nodes=10_000)
    fewer = sum(math.comb(300, k) * 0.01**k * 0.99 ** (300 - k) for k in range(3))
    assert diagram.probability(two_valued(0.01) * 301)[1] == pytest.approx(0.99 * fewer)


def test_a_variable_may_have_thousands_of_values():
    formula = Formula()
    x, y = formula.variable(3000), formula.variable(40)
    equal = [formula.all_of([formula.literal(x, [k]), formula.literal(y, [k])]) for k in range(40)]
    diagram = Diagram(formula, formula.any_of(equal))
    uniform = [np.full((size, 1), 1 / size) for size in formula.sizes]
    assert diagram.probability(uniform)[0] == pytest.approx(1 / 3000)
    found = diagram.critical(uniform, [(x, 2999, 7), (x, 7, 2999), (y, 3, 4)])
    np.testing.assert_allclose(found[:, 0], [1 / 40, 0, 1 / 3000])


def test_too_many_nodes_are_refused_with_the_limit():
    formula, gates = events(200)
    with pytest.raises(TooLargeError, match="limit of 1,000 nodes"):
        Diagram(formula, formula.at_least(100, gates), most_nodes=1000)


def test_a_pickled_diagram_serves_several_threads():
    formula, gates = events(12)
    diagram = pickle.loads(pickle.dumps(Diagram(formula, formula.all_of(gates))))
    chances = np.linspace(0.1, 0.9, 12)
    distributions = two_valued(*chances)
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda v: diagram.critical(distributions, [(v, 0, 1)]), range(12)))
    np.testing.assert_allclose(np.ravel(found), chances.prod() / chances)


def test_oxidd_is_loaded_only_to_build():
    code = "import sys, smp.logic.cut_sets; sys.exit(bool({'oxidd', 'numba'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
