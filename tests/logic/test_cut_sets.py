import math
from collections import Counter
from fractions import Fraction

import numpy as np
import pytest

from smp.errors import TooLargeError
from smp.logic import unions
from smp.logic.cut_sets import CutSetFamily
from smp.logic.diagrams import Diagram
from tests.logic.enumeration import chance, events, random_formula


def check_against_enumeration(seed, negations):
    formula, root, table = random_formula(seed, sizes=[2], negations=negations)
    variables = range(table.ndim)
    minimal = []
    for failed in sorted((set(np.flatnonzero(cell)) for cell in np.argwhere(table)), key=len):
        if not any(smaller <= failed for smaller in minimal):
            minimal.append(failed)
    found = CutSetFamily(formula, root)
    assert found.count == len(minimal)
    assert list(found.by_order.items()) == sorted(Counter(map(len, minimal)).items())
    assert found.is_coherent == all((table.take(0, v) <= table.take(1, v)).all() for v in variables)

    failed = np.random.default_rng(seed).choice([0, 1e-200, 0.25, 0.3, 0.5, 1], table.ndim)
    listed = list(found.likeliest(failed))
    assert sorted(listed) == sorted(tuple(sorted(cut_set)) for cut_set in minimal)
    ranks = [(-math.prod(Fraction(failed[v]) for v in cut_set), len(cut_set)) for cut_set in listed]
    assert ranks == sorted(ranks)

    failed = 10 ** np.random.default_rng(seed).uniform(-9, 0, table.ndim)
    distributions = [np.array([[1 - p], [p]]) for p in failed]
    values = np.indices(table.shape)
    holding = np.zeros(values.shape, bool)
    for cut_set in map(list, minimal):
        holding[cut_set] |= values[cut_set].all(axis=0)
    expected = [chance(union, distributions)[0] for union in holding]
    np.testing.assert_allclose(found.union_probabilities(failed, 1 - failed), expected, rtol=1e-12)
    other, gates = events(table.ndim)
    union = Diagram(other, found.union_gate(seed % table.ndim, other, gates))
    assert union.probability(distributions)[0] == pytest.approx(
        expected[seed % table.ndim], 1e-12, 0
    )


@pytest.mark.parametrize("negations", [0, 0.3])
def test_random_formulas_agree_with_enumeration(negations):
    for seed in range(30):
        check_against_enumeration(seed, negations)


def test_more_cut_sets_than_a_float_can_count():
    formula, gates = events(120)
    found = CutSetFamily(formula, formula.at_least(60, gates))
    assert found.by_order == {60: math.comb(120, 60)} == {60: found.count}
    assert next(found.likeliest(np.linspace(1e-30, 2e-30, 120))) == tuple(range(60, 120))


def test_too_much_work_on_cut_sets_is_refused_with_the_limit():
    formula, gates = events(20)
    root = formula.at_least(10, gates)
    assert Diagram(formula, root, most_nodes=150).size == 111
    with pytest.raises(TooLargeError, match="limit of 150 nodes"):
        CutSetFamily(formula, root, most_nodes=150)


@pytest.mark.parametrize("most_nodes", [1000, 3000])
def test_unions_beyond_the_limits_are_nan(most_nodes):
    formula, gates = events(40)
    half = np.full(40, 0.5)
    found = CutSetFamily(formula, formula.at_least(6, gates), most_nodes).union_probabilities(
        half, half
    )
    expected = sum(math.comb(39, k) for k in range(5, 40)) / 2**40
    is_known = ~np.isnan(found)
    assert not is_known.all() and is_known.any() == (most_nodes == 3000)
    np.testing.assert_allclose(found[is_known], expected, rtol=1e-13)


def test_unions_that_take_too_long_are_nan(monkeypatch):
    monkeypatch.setattr(unions, "MOST_SECONDS", -1)
    formula, gates = events(20)
    half = np.full(20, 0.5)
    assert np.isnan(
        CutSetFamily(formula, formula.any_of(gates)).union_probabilities(half, half)
    ).all()
