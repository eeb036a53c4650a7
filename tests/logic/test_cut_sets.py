import math
from collections import Counter
from fractions import Fraction

import numpy as np
import pytest

from smp.logic.cut_sets import CutSets
from smp.logic.diagrams import Diagram
from tests.logic.enumeration import chance, events, random_formula


def check_against_enumeration(seed, negations):
    formula, root, table = random_formula(seed, sizes=[2], negations=negations)
    variables = range(table.ndim)
    minimal = []
    for failed in sorted((set(np.flatnonzero(cell)) for cell in np.argwhere(table)), key=len):
        if not any(smaller <= failed for smaller in minimal):
            minimal.append(failed)
    found = CutSets(formula, root)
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
    unions = np.zeros(values.shape, bool)
    for cut_set in map(list, minimal):
        unions[cut_set] |= values[cut_set].all(axis=0)
    expected = [chance(union, distributions)[0] for union in unions]
    np.testing.assert_allclose(found.union_probabilities(failed, 1 - failed), expected, rtol=1e-12)
    other, gates = events(table.ndim)
    union = Diagram(other, found.union_gate(seed % table.ndim, other, gates))
    assert union.probability(distributions)[0] == pytest.approx(
        expected[seed % table.ndim], 1e-12, 0
    )


@pytest.mark.parametrize("negations", [0, 0.3])
def test_random_formulas_agree_with_enumeration(negations):
    for seed in range(80):
        check_against_enumeration(seed, negations)
