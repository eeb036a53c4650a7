"""Whole processes, as from a shell: the repair crew beside Storm, and the slowest report."""

import compileall
import subprocess
import sys
import tempfile
from pathlib import Path

import smp
from tests.benchmarks.timing import say, seconds
from tests.large_models import crew

SMP = str(Path(sys.executable).with_name("smp"))
# One build for both questions, each by the solver that `large` finds quickest for the crew.
STORM = """
import sys, stormpy
from stormpy import environments as e
program = stormpy.parse_prism_program(sys.argv[1], prism_compatibility=True)
asked = stormpy.parse_properties('S=? ["failed"]; R{"time"}=? [F "failed"]', program)
model = stormpy.build_model(program, asked)
sweeps, direct = e.default(model), e.default(model)
sweeps.solver().set_linear_equation_solver_type(e.EquationSolverType.NATIVE)
sweeps.solver().native().method = e.NativeLinearEquationSolverMethod.GAUSS_SEIDEL
direct.solver().set_linear_equation_solver_type(e.EquationSolverType.EIGEN)
for question, settings in zip(asked, (sweeps, direct)):
    stormpy.model_checking(model, question, only_initial_states=True, environment=settings)
"""


def timed(*commands, repeats):
    works = (lambda _, c=c: subprocess.run(c, capture_output=True, check=True) for c in commands)
    return seconds(*works, repeats=repeats)


if __name__ == "__main__":
    compileall.compile_dir(Path(smp.__file__).parent, quiet=1)  # as an install does
    with tempfile.TemporaryDirectory() as folder:
        for units, repeats in ((12, 15), (20, 3)):
            own, other = f"{folder}/crew.yaml", f"{folder}/crew.prism"
            for path in (own, other):
                smp.save(crew(units), path)
            commands = [SMP, "solve", own], [sys.executable, "-c", STORM, other]
            ours, theirs = timed(*commands, repeats=repeats)
            say(f"crew of {units}", f"{ours:.2f} s; Storm {theirs:.2f} s; {theirs / ours:.2f}")
        (spent,) = timed([SMP, "report", "correlated-pm", "-o", f"{folder}/a.html"], repeats=3)
        say("smp report correlated-pm", f"{spent:.1f} s")
