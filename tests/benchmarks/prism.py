"""smp beside Storm on PRISM files, from the text to the answers.

    python -m tests.benchmarks.prism FOLDER

FOLDER holds kanban.prism and cluster.prism of the Quantitative Verification Benchmark Set.
"""

import sys
import tempfile
from pathlib import Path

import smp
from tests import large_models
from tests.benchmarks.large import quickest_storm
from tests.benchmarks.timing import in_fresh_process, once, say

THROUGHPUT = {"throughput": 'R{"throughput"}=? [S]'}
SERVICE = {"unavailability": 'S=? [!"premium"]', "mtsf": 'T=? [F !"premium"]'}
CASES = [
    *(("kanban", "t", size, None, THROUGHPUT) for size in (3, 4, 5)),
    *(("cluster", "N", size, "not premium", SERVICE) for size in (16, 64, 128)),
]


def smp_job(path, failed, names):
    smp.solve(large_models.grid(30))
    smp.solve(large_models.crew(13))
    result, spent = once(lambda: smp.solve(smp.load(path, failed=failed)))
    print(spent, result.state_count, *(result.measures[name] for name in names))


def compare(path, what, failed, queries):
    job = f"smp_job({path!r}, {failed!r}, {list(queries)})"
    words = in_fresh_process(f"from tests.benchmarks.prism import smp_job\n{job}")
    spent, states, *values, memory = map(float, words)
    say(f"{what}, {states:,.0f} states: smp", f"{spent:.2f} s, {memory:.0f} MB")
    runs = [quickest_storm(path, *pair, queries) for pair in zip(queries, values)]
    for name, run in zip(queries, runs):
        words = "{1:.2f} s to build, {0:.2f} s by {2}, off by {3:.0e}, {4:.0f} MB"
        say(f"  Storm, {name}", words.format(*run) if run else "no solver answered in time")
    if all(runs):
        total = min(run[1] for run in runs) + sum(run[0] for run in runs)
        say("  Storm in all, and the ratio", f"{total:.2f} s, {total / spent:.1f}")


if __name__ == "__main__":
    for name, constant, size, failed, queries in CASES:
        text = (Path(sys.argv[1]) / f"{name}.prism").read_text()
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "model.prism"
            path.write_text(text.replace(f"int {constant};", f"int {constant} = {size};"))
            compare(str(path), f"{name}, {constant} = {size}", failed, queries)
