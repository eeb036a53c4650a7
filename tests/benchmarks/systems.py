"""Fault trees beside SCRAM and Storm, and systems of many unlike units.

    python -m tests.benchmarks.systems FOLDER

FOLDER holds the Aralia trees as .xml and the Galileo trees as .dft.
"""

import random
import subprocess
import sys
import tempfile
from pathlib import Path

import stormpy
import stormpy.dft

import smp
from tests.benchmarks.timing import in_fresh_process, once, say, seconds

LARGEST = "cea9601", "edf9203", "edfpa14r", "jbd9601"
COMMAND = Path(sys.executable).with_name("smp")


def process(*command):
    return lambda _: subprocess.run(command, check=True, capture_output=True)


def beside_scram(path, scratch):
    scram = process(
        "scram", "--bdd", "--probability", "true", "-l", "1", path, "-o", scratch / "out"
    )
    ours = process(COMMAND, "solve", path, "--measure", "unavailability")
    theirs, whole = seconds(scram, ours, repeats=5)
    code = (
        "import time, smp\nsmp.solve(smp.load(r'{}'), measures='unavailability')\n"
        "start = time.perf_counter()\nsmp.solve(smp.load(r'{}'), measures='unavailability')\n"
        "print(time.perf_counter() - start)"
    ).format(path.with_name("chinese.xml"), path)
    warm, megabytes = min([*map(float, in_fresh_process(code))] for _ in range(3))
    figures = f"SCRAM {theirs:.2f} s; after imports {warm:.2f} s ({theirs / warm:.1f}x); "
    say(path.stem, f"{figures}process {whole:.2f} s ({theirs / whole:.2f}x); {megabytes:.0f} MB")


def beside_storm(path):
    def storm(_):
        tree = stormpy.dft.prepare_for_analysis(stormpy.dft.load_dft_galileo_file(str(path)))
        return stormpy.dft.analyze_dft(tree, stormpy.parse_properties('Pmin=? [F<=1 "failed"]'))[0]

    def ours(_):
        return smp.solve(smp.load(path), measures="unreliability(1)").measures["unreliability(1)"]

    theirs, own = seconds(storm, ours, repeats=3)
    say(path.stem, f"Storm {theirs:.3f} s, {storm(0):.10g}; smp {own:.3f} s, {ours(0):.10g}")


def unlike_units(name, failed, scratch):
    rng, lines = random.Random(1), ["units:"]
    for k in range(1000):
        life = f"weibull(shape={rng.uniform(1.2, 3):.2f}, scale={rng.uniform(5e3, 5e4):.0f})"
        lines.append(
            f"  u{k}: {{life: '{life}', repair: 'lognormal(mean={rng.uniform(2, 20):.1f}, sd=3)'}}"
        )
    (path := scratch / "units.yaml").write_text("\n".join([*lines, f"failed: {failed}"]))
    (whole,) = seconds(process(COMMAND, "solve", path, "--measure", "availability"), repeats=3)
    say(f"1,000 unlike wearing units, {name}", f"process {whole:.2f} s")


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    with tempfile.TemporaryDirectory() as name:
        for tree in LARGEST:
            beside_scram(folder / f"{tree}.xml", Path(name))
        pairs = " or ".join(f"(u{k} and u{k + 1})" for k in range(0, 1000, 2))
        unlike_units("500 pairs in series", pairs, Path(name))
        unlike_units(
            "995 needed", " + ".join(f"working(u{k})" for k in range(1000)) + " < 995", Path(name)
        )
    result, spent = once(lambda: smp.cutsets(smp.load(folder / "das9209.xml")))
    say("cut sets of das9209", f"{result.count:,} in {spent:.2f} s")
    for path in sorted(folder.glob("*.dft")):
        beside_storm(path)
