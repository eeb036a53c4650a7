"""Seeded random models of units, in which every feature of maintenance can meet every other."""

import numpy as np

import smp
from smp.model.parts import UNIT_STATES


class _Drawer:
    def __init__(self, seed):
        self.rng = rng = np.random.default_rng([seed, 21])
        self.general = rng.choice([0, 0, 0.15, 0.5])  # how many times are not exponential
        self.model = smp.Model(f"maintenance {seed}", rest_when_failed=self.chance(0.12))

    def chance(self, probability):
        return bool(self.rng.random() < probability)

    def pick(self, *options):
        return options[self.rng.integers(len(options))]

    def time(self, mean, may_be_fixed=True):
        if not self.chance(self.general):
            return f"exponential(mean={mean * self.rng.uniform(0.6, 1.6):.2f})"
        if may_be_fixed and self.chance(0.5):
            return f"deterministic({mean * self.pick(0.5, 1, 2)})"
        return self.pick(f"weibull(shape=2.5, scale={mean})", f"uniform(low=0, high={2 * mean})")

    def crew(self):
        name = self.pick("shop", "shop", "vendor")
        if name not in self.model.crews:
            call_out = self.time(0.25) if self.chance(0.35) else None
            self.model.add_crew(name, self.pick(1, 1, 2), call_out)
        return name

    def store(self):
        if not self.model.stores:
            self.model.add_store("shelf", self.pick(0, 1, 1, 2), self.time(1))
        return "shelf"

    def test(self):
        name = self.pick("weekly", "weekly", "monthly")
        if name not in self.model.tests:
            every, first = self.pick(1, 2) if name == "weekly" else 3, self.pick(None, None, 0, 0.5)
            self.model.add_test(name, every, first, staggered=self.chance(0.3))
        return name

    def mode(self, count):
        keys = {"life": self.time(4, may_be_fixed=False)}
        if self.chance(0.35):
            keys["found_by"] = [self.test() for _ in range(self.pick(1, 1, 2))]
        if self.chance(0.55 if "found_by" in keys else 0.97):
            keys["repair"] = self.time(0.5)
            keys |= {"crew": self.crew()} if self.chance(0.6) else {}
            keys |= {"spares": self.store()} if self.chance(0.25) else {}
        if count > 1 and keys["life"].startswith("exponential") and self.chance(0.4):
            keys["common_cause"] = self.pick(0.2, 0.5, 1)
        return keys

    def preventive(self, conditions):
        options = {
            "age": self.pick(1, 2.5),
            "every": self.pick(2, 3),
            "when": self.pick(*conditions),
        }
        plan = {key: options[key] for key in {self.pick(*options), self.pick(*options, "when")}}
        return dict(sorted(plan.items())) | ({"takes": self.time(0.25)} if self.chance(0.8) else {})

    def unit(self, name, count, conditions):
        keys = self.mode(count)
        if self.chance(0.35):
            keys = {"modes": {"seal": keys, "shaft": self.mode(count)}}
        if count > 1 and self.chance(0.5):
            keys |= {"active": int(self.rng.integers(1, count)), "standby": self.pick(0, 0, 0.4, 1)}
            keys |= {"start_failure": 0.3} if self.chance(0.5) else {}
        if self.chance(0.4):
            keys["preventive"] = self.preventive(conditions)
            keys |= {"crew": self.crew()} if "modes" in keys and self.chance(0.6) else {}
        self.model.add_unit(name, count=count, priority=self.pick(0, 0, 1), **keys)


def random_maintenance(seed):
    drawer = _Drawer(seed)
    model, counts = drawer.model, drawer.pick((1,), (2,), (2,), (3,), (1, 1), (2, 1), (1, 1, 1))
    names = [f"k{number}" for number in range(len(counts))]
    short = [f"working({k}) < {drawer.rng.integers(1, n + 1)}" for k, n in zip(names, counts)]
    for name, count in zip(names, counts):
        drawer.unit(name, count, short)
    model.failed = drawer.pick(" or ", " and ").join(short)
    first = model.units["k0"]
    causes = [*dict(first.modes), *["preventive"] * bool(first.preventive)]
    model.add_measure("marked", "frequency(k0)")
    for cause in causes:
        model.add_measure(f"how_often_{cause}", f"frequency(k0.{cause})")
    model.add_measure("running", f"working({names[-1]})")
    if drawer.chance(0.6):
        model.add_measure("counted", f"count(k0, {drawer.pick(*UNIT_STATES)})")
        model.measures |= {f"load_{name}": f"busy({name})" for name in model.crews}
        model.measures |= {"on_shelf": "stock(shelf)"} if model.stores else {}
    model.add_measure("budget", "total(3*marked + running, horizon=4.5)")
    return model
