"""Systems that seldom fail, with answers from formulas."""

import math

import mpmath
from scipy import stats

from tests.helpers import model_of


def fleet(count, need, life, repair=None, crew=None):
    mending = f', repair: "{repair}"' * bool(repair) + ", crew: shop" * bool(crew)
    return model_of(
        f'units: {{unit: {{count: {count}, life: "{life}"{mending}}}}}\n'
        f"failed: working(unit) < {need}\n" + f"crews: {{shop: {crew}}}\n" * bool(crew)
    )


def independent(count, need, scale=2000.0):
    """Wearing units with a repairer each, so that the number broken is binomial."""
    model = fleet(count, need, f"weibull(shape=1.8, scale={scale})", "lognormal(mean=50, sd=30)")
    life = scale * math.gamma(1 + 1 / 1.8)
    broken = stats.binom(count, 50 / (life + 50))
    return model, {
        "unavailability": broken.sf(count - need),
        "failure_frequency": broken.pmf(count - need) * need / life,
    }


def _stages_in_series(count, stages):
    """Each stage needs one of its `count` units, and every unit has a repairer of its own."""
    lines, availability = ["units:"], 1.0
    for place, (shape, scale, repair) in enumerate(stages):
        lines.append(
            f'  u{place}: {{count: {count}, life: "weibull(shape={shape}, scale={scale})", '
            f'repair: "lognormal(mean={repair}, sd={repair / 2})"}}'
        )
        availability *= 1 - (repair / (repair + scale * math.gamma(1 + 1 / shape))) ** count
    lines.append("failed: " + " or ".join(f"working(u{k}) < 1" for k in range(len(stages))))
    return "\n".join(lines), {"unavailability": 1 - availability}


def five_in_series():
    stages = [(1.5, 1000, 10), (2, 800, 8), (2.5, 1200, 20), (3, 600, 5), (1.8, 1500, 12)]
    return _stages_in_series(1, stages)


def three_pairs():
    return _stages_in_series(2, [(1.5, 8000, 60), (1.8, 6000, 130), (1.2, 50000, 84)])


def wearing_disks(scale=40000.0, count=6, need=3):
    """With one exponential repairer, the long run depends on the lives by their means alone."""
    model = fleet(count, need, f"weibull(shape=1.5, scale={scale})", "exponential(mean=24)", 1)
    load = 24 / (scale * math.gamma(1 + 1 / 1.5))
    weights = [math.perm(count, broken) * load**broken for broken in range(count + 1)]
    failed = weights[count - need + 1 :]
    return model, {
        "unavailability": sum(failed) / sum(weights),
        "failure_frequency": failed[0] / 24 / sum(weights),
    }


def cold_pair(rate, repair="deterministic(1)"):
    """A cold standby pair, by the transform of a fixed or a lognormal repair of mean 1."""
    model = model_of(f"""\
        units:
          unit: {{count: 2, active: 1, life: exponential(rate={rate}), repair: "{repair}", crew: c}}
        crews: {{c: 1}}
        failed: working(unit) < 1
    """)
    with mpmath.workdps(60):
        lam = mpmath.mpf(rate)
        spared = mpmath.exp(-lam)
        if repair != "deterministic(1)":
            assert repair == "lognormal(mu=-0.5, sigma=1)"
            spared = mpmath.quad(
                lambda z: mpmath.npdf(z) * mpmath.exp(-lam * mpmath.exp(z - 0.5)), [-20, 0, 4, 20]
            )
        return model, {
            "unavailability": float(1 - 1 / (lam + spared)),
            "mtsf": float((2 - spared) / (1 - spared) / lam),
        }


def four_in_parallel(rate):
    """Exponential lives and one fixed repair of 1. The leading terms, good to 10 times the rate."""
    model = fleet(4, 1, f"exponential(rate={rate})", "deterministic(1)", 1)
    return model, {"unavailability": rate**4, "mtsf": 1 / (4 * rate**4)}


def never_mended(time):
    """Four wearing units in parallel, and their unreliability."""
    return fleet(4, 1, "weibull(shape=1.5, scale=1e5)"), (-math.expm1(-((time / 1e5) ** 1.5))) ** 4
