"""A new method plugs in by being listed: nothing that asks the questions knows it by name."""

import pytest

import smp
from smp.errors import NotExactError
from smp.solvers import choice
from smp.solvers.exact import Regenerative
from smp.statespace.binding import bind
from tests.helpers import alternating, model_of

OVERLAPPING = model_of("""\
    parameters: {mu: 1}
    clocks: {a: "weibull(shape=2, scale=1)", b: "weibull(shape=2, scale=1)"}
    states: {both: up, one: failed}
    transitions:
      - {from: both, to: both, clock: a}
      - {from: both, to: one, clock: b}
      - {from: one, to: both, rate: mu}
""")
TWIN = alternating("weibull(shape=2, scale=1)", "exponential(rate=mu)")
TWIN.add_parameter("mu", 1)


class WithoutTheIdleClock(Regenerative):
    """Takes the one model in which clock a changes nothing, by solving its twin."""

    option = "twin"

    def __init__(self, chain, effort, declined):
        if "a" not in chain.graph.space.model.clocks:
            raise NotExactError("there is no idle clock")
        twin = smp.Model.from_networkx(TWIN.to_networkx())
        twin.measures = chain.graph.space.model.measures
        super().__init__(bind(twin, dict(chain.scope)), effort, declined)
        self.name, self.chain = "twin", chain


@pytest.fixture(autouse=True)
def listed(monkeypatch):
    monkeypatch.setattr(choice, "METHODS", [Regenerative, WithoutTheIdleClock, choice.METHODS[-1]])


@pytest.mark.parametrize("method", ["auto", "exact", "twin"])
def test_every_query_reaches_the_first_method_that_can_answer(method):
    vary, options = {"mu": (1, 2)}, {"method": method}
    results = [
        smp.check(OVERLAPPING),
        smp.solve(OVERLAPPING, **options),
        smp.transient(OVERLAPPING, [1], **options),
        smp.optimize(OVERLAPPING, maximize="availability", vary=vary, **options),
        smp.threshold(OVERLAPPING, where="mean_down_time = 0.8", vary=vary, **options),
        smp.sensitivity(OVERLAPPING, **options),
    ]
    methods = [result.method for result in results] + smp.sweep(
        OVERLAPPING, vary, **options
    ).methods
    assert set(methods) == {"twin"}
    assert results[4].roots == pytest.approx([1.25])


def test_a_method_that_declines_gives_its_reason():
    assert smp.solve(TWIN).method == "semi-markov"
    with pytest.raises(smp.ModelError, match="there is no idle clock"):
        smp.solve(TWIN, method="twin")
