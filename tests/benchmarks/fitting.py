"""`fit` and `lifetimes` on large data and beside lifelines; `uncertainty` on the papers' models.

With the argument `coverage`, how often the intervals of `fit` and `uncertainty` hold the truth.
With `lives`, the same for `lifetimes`, and how often its tests warn. `wald` or `profile` after
either runs only that kind of interval.
"""

import sys
import tempfile
import warnings
from collections import Counter
from contextlib import suppress
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np

import smp
from smp.formats.files import csv_text
from tests.benchmarks.timing import in_fresh_process, once, say, seconds
from tests.fitting.test_lifetimes import work_orders
from tests.fitting.test_likelihoods import PAIR, RATES, STEPS, visits_to
from tests.helpers import model_of
from tests.logs import LIFE
from tests.studies.test_uncertainty import LOGNORMAL_RATES, TRUTHS, figures_of

KIJIMA = """\
    parameters: {shape: 3, scale: 60, q: 0.4}
    clocks: {life: "weibull(shape=shape, scale=scale)"}
    states: {on: up}
    transitions: [{from: on, to: on, clock: life, age: {life: q*age(life)}}]
    measures: {repairs: frequency(life)}
"""
KINDS = [kind for kind in ("wald", "profile") if kind in sys.argv] or ["wald", "profile"]
PAPERS = (
    "post-repair spare-unit interval-reliability two-servers correlated-pm-marginal correlated-pm"
)


def in_a_process(what, folder, text, columns, names, flags=""):
    smp.save(model := model_of(text), folder / "model.yaml")
    rows = zip(*(np.asarray(column).tolist() for column in columns.values()))
    (folder / "log.csv").write_text(csv_text(list(columns), rows))
    starts = {name: 1.5 * model.parameters[name] for name in names.split(",")}
    code = (
        f"import smp; smp.fit(smp.load('{folder}/model.yaml'), '{folder}/log.csv', '{names}', "
        f"{starts}, {flags})"
    )
    words, spent = once(lambda: in_fresh_process(code))
    say(f"{what}, {len(columns['time']):,} rows", f"{spent:.1f} s, {float(words[-1]):.0f} MB")


def large_logs(folder):
    def log(text, units, until):
        return dict(smp.simulate_log(model_of(text), units=units, until=until).items())

    pair, names = log(PAIR, 10_000, 4500), "shape,scale,mu,sigma"
    in_a_process("a cold standby pair", folder, PAIR, pair, names)
    stamps = np.datetime64("2020-01-01") + (3600 * pair["time"]).astype("timedelta64[s]")
    pair["time"] = [f"{stamp:%d.%m.%Y %H:%M:%S}" for stamp in stamps.tolist()]
    in_a_process("the same with dates", folder, f"    time_unit: h\n{PAIR}", pair, names)
    in_a_process("one unit's virtual age", folder, KIJIMA, log(KIJIMA, 1, 3.8e7), "shape,scale,q")
    seen = visits_to(model_of(RATES), np.random.default_rng(0), lambda r: r.random(99), 10_000)
    in_a_process("inspections", folder, RATES, seen, "lam,mu,p", "inspections=True")


def censored_weibull(count, seed, shape=2):
    rng = np.random.default_rng(seed)
    lives, ends = 100 * rng.weibull(shape, count), rng.uniform(0, 200, count)
    return np.minimum(lives, ends), lives < ends


def beside_lifelines():
    from lifelines import WeibullFitter

    model = model_of(LIFE)
    for count in (100, 10_000, 500_000):
        times, failed = censored_weibull(count, count)
        works = [
            partial(smp.lifetimes, times, failed, distribution="weibull"),
            partial(WeibullFitter().fit, times, failed),
            partial(smp.lifetimes, times, failed),
            partial(smp.fit, model, {"time": times, "failed": failed}, "scale,shape", {"shape": 1}),
        ]
        with warnings.catch_warnings(action="ignore"):
            spent = seconds(*(lambda _, work=work: work() for work in works), repeats=5)
            ours, theirs = works[0]().fits["weibull"], works[1]()
        gaps = [
            np.abs([own["scale"], own["shape"]] / theirs.summary[key].to_numpy() - 1).max()
            for own, key in ((ours["parameters"], "coef"), (ours["standard_errors"], "se(coef)"))
        ]
        say(
            f"{count:,} censored lives",
            "Weibull {:.3f} s, lifelines {:.3f} s, all six {:.3f} s, fit {:.2f} s; ".format(*spent)
            + f"estimates differ by {gaps[0]:.0e}, errors by {gaps[1]:.0e}; log-likelihood higher "
            f"by {ours['log_likelihood'] - theirs.log_likelihood_:.0e}",
        )


def long_tables(folder):
    for count in (100, 500_000, 1_000_000, 2_000_000):
        times, failed = censored_weibull(count, count)
        rows = zip(times.round(3).tolist(), failed.astype(int).tolist())
        (folder / "lives.csv").write_text(csv_text(["hours", "failed"], rows))
        code = f"import smp; smp.lifetimes('{folder}/lives.csv')"
        words, spent = once(partial(in_fresh_process, code))
        say(f"a file of {count:,} lives", f"{spent:.1f} s, {float(words[-1]):.0f} MB")


def papers():
    for name in PAPERS.split():
        model = smp.load(name)
        for key in [key for key, x in model.parameters.items() if x not in (0, 1, np.inf)][:4]:
            model.add_uncertain(key, f"lognormal(mean={key}, sd=0.1*{key})")
        found, spent = once(lambda model=model: smp.uncertainty(model))
        say(name, f"{spent:.1f} s, {found.draws:,} draws, {found.invalid_draws} invalid")


def covered(what, text, names, make, seeds=400, **options):
    model, hits = model_of(text), Counter()
    truths = {name: model.parameters[name] for name in names.split(",")}
    truths |= {k: v for k, v in smp.solve(model).measures.items() if k in options["measures"]}
    for seed, kind in product(range(seeds), KINDS):
        found = smp.fit(model, log := make(model, seed), names, intervals=kind, **options).intervals
        hits.update((kind, k) for k, truth in truths.items() if found[k][0] <= truth <= found[k][1])
    for kind in KINDS:
        shares = ", ".join(f"{name} {hits[kind, name] / seeds:.3f}" for name in truths)
        say(f"{what}, {len(log['time']):,} rows, {kind}", shares)


def coverage_of_lives(seeds=4000):
    """Of the samples that have an estimate. An end that was not found counts as a miss."""
    truths = {"shape": 2, "scale": 100, "mean_life": 50 * np.pi**0.5}
    truths["b10_life"] = 100 * (-np.log(0.9)) ** 0.5
    for count, kind in product((5, 10, 20, 50, 400), KINDS):
        hits, failures = Counter(), []
        for seed in range(seeds):
            with suppress(smp.ModelError):
                lives = censored_weibull(count, [count, seed])
                result = smp.lifetimes(*lives, distribution="weibull", intervals=kind)
                ends = result.fits["weibull"]["intervals"]
                hits.update(k for k, truth in truths.items() if ends[k][0] <= truth <= ends[k][1])
                failures.append(result.failures)
        shares = ", ".join(f"{name} {hits[name] / len(failures):.3f}" for name in truths)
        say(f"{count} lives, {np.mean(failures):.1f} failures, {kind}", shares)


def false_alarms(seeds=1000):
    """How often the two tests of `lifetimes` warn, when their assumptions hold and when not."""
    for kept_age, every in ((0, np.inf), (0, 120), (0.3, np.inf), (1, 180)):
        alarms = Counter()
        for seed in range(seeds):
            orders = work_orders(np.random.default_rng(seed), kept_age, planned_every=every)
            result = smp.lifetimes(orders, until=600, distribution="weibull", intervals="wald")
            alarms["trend"] += result.trend["p_value"] < 0.01
            alarms["fit"] += (result.goodness_of_fit or 1) < 0.01
        shares = ", ".join(f"{name} {count / seeds:.3f}" for name, count in alarms.items())
        say(f"repairs keep {kept_age} of the age, planned work every {every}", shares)


def coverage():
    def logged(units, until):
        return lambda model, seed: smp.simulate_log(model, units=units, until=until, seed=seed)

    def visited(model, seed):
        return visits_to(model, np.random.default_rng(seed), lambda r: r.random(6), 100, seed)

    usual, names = {"measures": ["unavailability", "mtsf"]}, "shape,scale,mu,sigma"
    covered("a cold standby pair", PAIR, names, logged(4, 500), **usual)
    covered("the same", PAIR, names, logged(20, 1000), **usual)
    covered("a virtual age", KIJIMA, "shape,scale,q", logged(40, 250), measures=["repairs"])
    covered("steps", STEPS, "p,q,r", logged(10, 40), **usual)
    covered("inspections", RATES, "lam,mu,p", visited, inspections=True, **usual)
    hits = Counter()
    for seed in range(200):
        found = smp.uncertainty(model_of(LOGNORMAL_RATES), seed=seed, draws=2048)
        pairs = zip(TRUTHS.items(), figures_of(found.measures), figures_of(found.errors))
        hits.update(name for (name, truth), value, error in pairs if abs(value - truth) <= error)
    say("uncertainty", ", ".join(f"{name} {hits[name] / 200:.3f}" for name in TRUTHS))


if __name__ == "__main__" and "coverage" in sys.argv:
    coverage()
elif __name__ == "__main__" and "lives" in sys.argv:
    coverage_of_lives()
    false_alarms()
elif __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        large_logs(Path(scratch))
        long_tables(Path(scratch))
    beside_lifelines()
    papers()
