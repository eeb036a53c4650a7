"""An interval is neither too narrow nor much too wide, and a run stops once it is precise."""

import pytest

import smp
from tests import reliable_models as reliable
from tests.benchmarks.coverage import coverage
from tests.helpers import model_of

LISTED_OR_NOT = pytest.mark.parametrize("max_states", [10_000, 1])


@LISTED_OR_NOT
def test_the_interval_is_about_as_wide_as_the_spread_over_seeds(max_states):
    covered, widths = coverage("three pairs", 12, precision=0.1, max_states=max_states)

    assert covered["unavailability"] >= 10 / 12
    assert 0.5 < widths["unavailability"] < 2.5


@LISTED_OR_NOT
def test_a_run_does_not_wait_for_transitions_that_cannot_matter(max_states):
    """All five units are broken at once for about 1e-10 of the time."""
    text, truths = reliable.five_in_series()
    result = smp.simulate(model_of(text), precision=0.01, max_states=max_states, jobs=1)
    run = result.to_dict()["simulation"]

    assert run["reached"] and run["events"] < 2e6 and not result.warnings
    assert result.measures["unavailability"] == pytest.approx(truths["unavailability"], rel=0.015)
