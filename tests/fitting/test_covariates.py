"""Covariates, tables of lives and work orders in `fit`, against likelihoods written by hand."""

import numpy as np
import pytest
from scipy import stats

import smp
from tests.fitting.test_lifetimes import work_orders
from tests.fitting.test_likelihoods import RATES, assert_maximum, weibull_span
from tests.helpers import model_of, run
from tests.logs import LIFE, lives_as_log, log_of

LOADED = """\
    parameters: {{shape: 1, b0: 4, b1: 0, load: 0, factor: exp(b0 + b1*load)}}
    clocks: {{life: "weibull(shape=shape, scale=factor)", base: "weibull(shape=shape, scale=1)"}}
    states: {{on: up, off: failed}}
    transitions: [{{from: on, to: off, {}}}]
"""
FORMS = [
    "clock: life",
    'clock: "weibull(shape=shape, scale=exp(b0 + b1*load))"',
    "clock: base, speed: 1/factor",
    'clock: "weibull(shape=shape, scale=1)", speed: 1/factor',
    "rate: shape/factor*(age(watch)/factor)^(shape - 1)",
]


def loaded(form):
    text = LOADED.format(form)
    return model_of(
        text.replace("clocks: {", "clocks: {watch: stopwatch, " if "watch" in form else "clocks: {")
    )


def loaded_lives(count, low=0, high=2, slope=-0.7):
    rng = np.random.default_rng(count)
    loads = rng.uniform(low, high, count)
    lives = np.exp(5 + slope * (loads - low)) * rng.weibull(2, count)
    return np.minimum(lives, 120), lives < 120, loads


def by_hand(times, failed, loads):
    def log_likelihood(x):
        life = stats.weibull_min(x[0], scale=np.exp(x[1] + x[2] * loads))
        return np.where(failed, life.logpdf(times), life.logsf(times)).sum()

    return log_likelihood


@pytest.mark.parametrize("form", [*FORMS[:3], 'holding: "weibull(shape=shape, scale=factor)"'])
def test_a_load_for_each_unit(form, tmp_path):
    times, failed, loads = loaded_lives(40)
    log = lives_as_log(times, failed, Load=loads)
    result = smp.fit(
        loaded(form), log, "shape,b0,b1", {"load": 1}, measures="mtsf", intervals="wald"
    )
    assert_maximum(result, by_hand(times, failed, loads))
    shape, b0, b1 = result.parameters.values()
    assert result.measures["mtsf"] == pytest.approx(
        stats.weibull_min(shape, 0, np.exp(b0 + b1)).mean()
    )
    assert result.covariates == {"load": 1} and "at load = 1" in repr(result)
    assert result.plot().axes[0].get_xlabel() == ("age" if "speed" in form else "cumulative hazard")


@pytest.mark.parametrize(
    ("low", "high", "slope"), [(320, 400, -0.02), (1e4, 9e4, -2e-5), (0, 1e-3, 900)]
)
def test_covariates_of_any_size_in_a_table_of_lives(low, high, slope):
    times, failed, loads = loaded_lives(60, low, high, slope)
    table = {"time": times, "failed": failed, "load": loads}
    result = smp.fit(loaded(FORMS[0]), table, "shape,b0,b1", measures=[])
    assert_maximum(result, by_hand(times, failed, loads), rtol=1e-3)
    assert (result.failures, result.survivors) == (failed.sum(), (~failed).sum())
    assert result.warnings == [] and result.intervals["b1"][0] < slope < result.intervals["b1"][1]


@pytest.mark.parametrize("form", FORMS)
def test_a_load_that_changes_during_a_life(form):
    """A distribution gives the hazard at the same age. A speed keeps the damage that was done."""
    times, failed, loads = loaded_lives(25)
    middles, later = 0.6 * times, 2 - loads
    log = {
        "unit": np.tile(np.arange(25), 3),
        "time": np.concatenate([0 * times, middles, times]),
        "state": [*["on"] * 50, *np.where(failed, "off", "on")],
        "load": np.concatenate([loads, later, np.nan * loads]),
    }

    def log_likelihood(x):
        first, second = np.exp(x[1] + x[2] * np.array([loads, later]))
        if "speed" in form:
            ages, life = middles / first + (times - middles) / second, stats.weibull_min(x[0])
            return np.where(failed, life.logpdf(ages) - np.log(second), life.logsf(ages)).sum()
        before = map(weibull_span, [x[0]] * 25, first, 0 * times, middles, [False] * 25)
        return sum(before) + sum(map(weibull_span, [x[0]] * 25, second, middles, times, failed))

    result = smp.fit(loaded(form), log, "b0,b1", {"shape": 2}, measures=[], intervals="wald")
    assert_maximum(result, lambda x: log_likelihood([2, *x]))
    assert result.warnings == []


def test_rates_probabilities_and_delays_by_group():
    model = model_of("""\
        parameters: {lam: 1, ratio: 1, p: 0.5, q: 0.5, wet: 0, stop: 1}
        states: {on: up, off: failed, lost: failed}
        transitions:
          - {from: on, to: off, rate: lam*ratio^wet, probability: q if wet else p}
          - {from: on, to: lost, rate: lam*ratio^wet, probability: 1 - (q if wet else p)}
          - {from: off, to: on, clock: deterministic(stop)}
    """)
    rows = "1 0 on, 1 4 off, 1 6 on, 1 8 on, 1 9 off, 1 11 on, 1 12 off, 1 14 on, 1 15 lost"
    log = log_of(f"{rows}, 2 0 on, 2 9 lost")
    log |= {"wet": ["no", "", "", "yes", "", "", "", "", "", "0", ""], "stop": [2] * 11}
    result = smp.fit(model, log, "lam,ratio,p,q", measures=[])
    assert result.parameters == pytest.approx(
        {"lam": 2 / 15, "ratio": 7.5, "p": 0.5, "q": 2 / 3}, 1e-4
    )
    assert not any("due" in warning for warning in result.warnings)


def test_a_new_age_takes_the_covariate_of_its_own_row():
    model = model_of("""\
        parameters: {shape: 2, scale: 5, kept: 0}
        clocks: {life: "weibull(shape=shape, scale=scale)"}
        states: {on: up}
        transitions: [{from: on, to: on, clock: life, age: {life: kept*age(life)}}]
    """)
    log = log_of("1 0 on, 1 4 on life, 1 5 on kept, 1 7 on, 1 9 on life, 1 10 on")
    result = smp.fit(model, log | {"kept": [0, 0.5, 0.9, 1, 0, 0]}, "shape,scale", measures=[])
    spans = [(0, 4, True), (2, 5, True), (5, 7, True), (0, 1, False)]
    assert_maximum(result, lambda x: sum(weibull_span(*x, *span) for span in spans))
    assert "row 3" in result.warnings[0] and "If only 'kept' changed" in result.warnings[0]


@pytest.mark.parametrize(
    ("column", "names", "message"),
    [
        ([1, 2], "b1,load", "'load' cannot be estimated: it is a column"),
        ([np.nan, 2], "b1", r"row 0.*no value of 'load'"),
        (["high", "low"], "b1", "'high' is not a number.*0 and 1"),
    ],
)
def test_covariates_that_are_refused(column, names, message):
    with pytest.raises(smp.ModelError, match=message):
        smp.fit(loaded(FORMS[0]), lives_as_log(np.ones(2), [True] * 2, load=column), names)


def test_a_covariate_that_cannot_act_is_refused_or_named():
    log = lives_as_log(np.array([1.0, 3]), [True] * 2, load=[1, 2])
    unused = smp.fit(model_of(LIFE.replace("shape: 2", "load: 0, shape: 2")), log, "scale")
    assert "'load' was ignored" in unused.warnings[0] and unused.covariates == {}
    with pytest.raises(smp.ModelError, match="is -1 for some row"):
        smp.fit(loaded("rate: b0 - 2.5*load"), log, "b0")
    with pytest.raises(smp.ModelError, match=r"cannot be a covariate, since it decides a periodic"):
        text = LOADED.format("clock: life").replace("clocks: {", "clocks: {test: {every: load}, ")
        smp.fit(model_of(text), log, "b0", {"load": 1})


def test_a_table_of_lives_gives_what_lifetimes_gives(tmp_path):
    table = tmp_path / "lives.csv"
    table.write_text("entry,lower,upper,count\n0,0,50,3\n20,50,100,7\n0,80,80,2\n10,100,,5\n")
    result, alone = (
        smp.fit(model_of(LIFE), table, "shape,scale"),
        smp.lifetimes(table).fits["weibull"],
    )
    assert result.parameters == pytest.approx(alone["parameters"], rel=1e-4)
    assert result.log_likelihood == pytest.approx(alone["log_likelihood"])
    assert result.plot().legends[0].texts[0].get_text() == "Turnbull"
    assert "with 12 failures" in run("fit", "age-replacement", table, "--estimate", "shape")[1]
    for name, message in (("two-servers", "one transition"), ("virtual-age", "begins as new")):
        with pytest.raises(smp.ModelError, match=message):
            smp.fit(smp.load(name), table, next(iter(smp.load(name).parameters)))


def test_imperfect_repair_from_work_orders():
    orders = work_orders(np.random.default_rng(6), 0.5, units=30, planned_every=300)
    model, reading = smp.load("virtual-age"), {"failure_type": "CM", "until": 600}
    result = smp.fit(model, orders, "q,shape,scale", measures=[], **reading)
    for name, truth in {"q": 0.5, "shape": 3, "scale": 100}.items():
        assert abs(result.parameters[name] - truth) < 3 * result.standard_errors[name] < truth
    renewed = smp.fit(model, orders, "shape,scale", {"q": 0}, measures=[], **reading)
    alone = smp.lifetimes(orders, distribution="weibull", **reading)
    assert renewed.parameters == pytest.approx(alone.fits["weibull"]["parameters"], rel=1e-4)
    assert (renewed.failures, renewed.survivors) == (alone.failures, alone.survivors)


def test_a_covariate_excuses_only_the_rows_that_change_it():
    model = model_of(
        RATES.replace("mu: 1,", "mu: 1, load: 1,").replace("rate: mu}", "rate: mu*load}")
    )
    tied = log_of("1 0 on, 1 3 off, 1 4 off, 1 4 on, 1 6 on, 1 9 on")
    assert smp.fit(model, tied | {"load": [1] * 6}, "mu").parameters["mu"] == pytest.approx(
        2 / 3, 1e-4
    )
    gapped = log_of("1 0 on, 1 3 off, 1 8 off, 1 9 on, 1 10 on, 1 12 on")
    with pytest.raises(smp.ModelError, match=r"row 2.*no transition from 'off' to 'off'"):
        smp.fit(model, gapped | {"load": [1] * 6}, "mu")
    warnings = smp.fit(model, gapped | {"load": [1, 1, 1, 1, 2, 2]}, "mu").warnings
    assert "row 2" in warnings[0] and "no row is missing" in warnings[0]


def test_a_discrete_life_counts_each_step_once_across_changes():
    model = model_of("""\
        parameters: {p: 0.5, b: 0, load: 0}
        clocks: {life: "geometric(p=p*exp(b*load))"}
        states: {day: up, night: up, off: failed}
        transitions:
          - {from: day, to: night, rate: 1}
          - {from: day, to: off, clock: life}
          - {from: night, to: off, clock: life}
    """)
    log = log_of("1 0 day, 1 2 night, 1 3 night, 1 5 night, 1 5 off") | {"load": [0, 1, 2, 3, 3]}
    assert smp.fit(model, log, "p", measures=[]).parameters["p"] == pytest.approx(1 / 5, rel=1e-4)


def test_probabilities_must_sum_to_one_in_every_row():
    model = model_of("""\
        parameters: {lam: 1, p: 0.5, load: 1}
        clocks: {life: exponential(rate=lam)}
        states: {on: up, off: failed, lost: failed}
        transitions:
          - {from: on, to: off, clock: life, probability: p*load}
          - {from: on, to: lost, clock: life, probability: 1 - p}
    """)
    with pytest.raises(smp.ModelError, match=r"at load = 0\.5, .*sum"):
        smp.fit(
            model, log_of("1 0 on, 1 3 off, 2 0 on, 2 4 lost") | {"load": [1, 1, 0.5, 0.5]}, "lam"
        )


def test_a_parameter_wins_over_a_known_heading_and_columns_can_be_named():
    times, failed, loads = loaded_lives(20)
    model = model_of(LOADED.format(FORMS[0]).replace("load", "T"))
    table = {"hours": times, "Code": np.where(failed, 7, 3), "T": loads}
    with pytest.raises(smp.ModelError, match="--column failed=Code=3 or"):
        smp.fit(model, table, "b0", columns={"failed": "Code"})
    result = smp.fit(model, table, "shape,b0,b1", columns={"failed": "Code=7"}, measures=[])
    assert_maximum(result, by_hand(times, failed, loads))
    with pytest.raises(smp.ModelError, match="lacks 'state'"):
        smp.fit(model, {"unit": [1, 1], "time": [5, 7], "event": ["failed", "running"]}, "b0")


def test_a_covariate_that_makes_a_mean_zero_makes_the_time_certain():
    model = loaded('clock: "lognormal(mean=b0*load, sd=load)"')
    times, life = (
        np.array([0, 3, 5.0]),
        lambda m: stats.lognorm(np.log1p(m**-2) ** 0.5, 0, m / np.hypot(1, 1 / m)),
    )
    result = smp.fit(model, lives_as_log(times, [True] * 3, load=[0, 1, 1]), "b0", measures=[])
    assert_maximum(result, lambda x: life(x[0]).logpdf(times[1:]).sum())
