"""What a careful user would write for the general spare-unit system, with scipy's quad."""

import math

import numpy as np
from scipy import integrate, special

import smp

VALUES = {"shape": 2.5, "scale": 10.0, "recall_mean": 8.0, "sigma": 0.6, "pm_high": 1.5}


def general_spare_unit():
    """The bundled spare unit with four non-exponential times."""
    bundled, model = (
        smp.load("spare-unit"),
        smp.Model("General spare unit", {**VALUES, "R": 10, "M": 1}),
    )
    model.add_clock("life", "weibull(shape=shape, scale=scale)")
    model.add_clock("recall", "gamma(shape=6.5, scale=recall_mean/6.5)")
    model.add_clock("repair", "lognormal(mu=1, sigma=sigma)")
    model.add_clock("maintenance", "uniform(low=0.5, high=pm_high)")
    model.states, model.transitions, model.measures = (
        bundled.states,
        bundled.transitions,
        bundled.measures,
    )
    return model


def spare_unit_by_hand(shape=2.5, scale=10.0, recall_mean=8.0, sigma=0.6, pm_high=1.5):
    """Availability, as E[run] / E[max(run, service)], and MTSF."""
    stages, theta = 6.5, recall_mean / 6.5
    norm = math.lgamma(stages) + stages * math.log(theta)

    def running(t):
        return math.exp(-((t / scale) ** shape)) * special.gammaincc(stages, t / theta)

    def ends_by_failure(t):
        return running(t) * shape * t ** (shape - 1) / scale**shape

    def ends_by_recall(t):
        return math.exp((stages - 1) * math.log(t) - t / theta - norm - (t / scale) ** shape)

    def repair_done(t):
        return math.erfc((1 - math.log(t)) / (sigma * math.sqrt(2))) / 2

    def pm_done(t):
        return max(0.0, min(1.0, (t - 0.5) / (pm_high - 0.5)))

    def over_a_run(f):
        return integrate.quad(
            f, 0, 10 * scale, points=(0.5, pm_high), epsabs=0, epsrel=1e-10, limit=200
        )[0]

    run, failing = over_a_run(running), over_a_run(ends_by_failure)
    both = over_a_run(
        lambda t: running(t) * (1 - failing * repair_done(t) - (1 - failing) * pm_done(t))
    )
    service = failing * math.exp(1 + sigma**2 / 2) + (1 - failing) * (0.5 + pm_high) / 2
    in_time = [
        [
            over_a_run(lambda t, done=done, end=end: done(t) * end(t))
            for end in (ends_by_failure, ends_by_recall)
        ]
        for done in (repair_done, pm_done)
    ]
    after = np.linalg.solve(np.eye(2) - np.array(in_time), [run, run])
    return run / (run + service - both), run + failing * after[0] + (1 - failing) * after[1]
