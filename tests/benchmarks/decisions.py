"""Discrete-time chains beside Markov chains of the same size, and large policies."""

import smp
from tests import large_models
from tests.benchmarks.timing import once, say


def report(what, work):
    found, spent = once(work)
    say(what, f"{spent:.2f} s" + "".join(f"; {warning}" for warning in found.warnings))
    return found


if __name__ == "__main__":
    smp.transient(large_models.walk(200, 2, step=1), [1e6], quantiles=())
    for side, axes in ((1000, 2), (10**6, 1)):
        for step in (None, 1):
            model = large_models.walk(side, axes, step)
            form = "DTMC" if step else "CTMC"
            report(f"a {form} walk on {side:,}^{axes} states", lambda m=model: smp.solve(m))
    for side, axes in ((100, 1), (2000, 1), (300, 2), (10**5, 1)):
        model = large_models.walk(side, axes, 1, drift=0)
        report(
            f"a million steps on {side:,}^{axes} states",
            lambda m=model: smp.transient(m, [1e6], quantiles=()),
        )
    for form in ("markov", "semi-markov", "stepped"):
        for side, axes in ((10**5, 1), (317, 2), (47, 3)):
            for goal in ("cost", "present_value"):
                model = large_models.wearing(side, axes, form)
                best = report(
                    f"least {goal}, {form}, {side:,}^{axes} states",
                    lambda m=model, g=goal: smp.optimize(m, minimize=g),
                )
                print(f"    {best.iterations} rounds; {best.summary[-1][:70]}")
