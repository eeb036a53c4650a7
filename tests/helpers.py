"""Short ways to write a model, and to run the command."""

import contextlib
import io
import json
import subprocess
import textwrap

import numpy as np

import smp
from smp.api.wrapping import made_public
from smp.cli import main
from smp.formats.reader import read_model

TWO_FATES = """\
    states: {new: up, on: up, off: failed, retired: down}
    transitions:
      - {from: new, to: on, rate: 3}
      - {from: new, to: retired, rate: 1}
      - {from: on, to: off, clock: deterministic(9)}
      - {from: off, to: on, clock: deterministic(1)}
"""


def model_of(text):
    return made_public(read_model(textwrap.dedent(text), "model.yaml"), smp.Model)


def alternating(life, repair):
    """One unit that works for `life` and is repaired for `repair`."""
    model = smp.Model("Alternating")
    model.add_clock("life", life)
    model.add_clock("repair", repair)
    model.add_state("working", "up")
    model.add_state("broken", "failed")
    model.add_transition("working", "broken", clock="life")
    model.add_transition("broken", "working", clock="repair")
    model.add_measure("failures", "frequency(life)")
    return model


def race(first, second, priority=0):
    """A race: `first` ends in a failure and `second` in a planned stop, each of length 1."""
    model = smp.Model("Race")
    model.add_clock("first", first, priority)
    model.add_clock("second", second)
    for name, status in (("racing", "up"), ("lost", "failed"), ("won", "down")):
        model.add_state(name, status)
    model.add_transition("racing", "lost", clock="first")
    model.add_transition("racing", "won", clock="second")
    model.add_transition("lost", "racing", clock="deterministic(1)")
    model.add_transition("won", "racing", clock="deterministic(1)")
    return model


def assert_honest(value, error, truth, rtol=1e-9, atol=0.0):
    """The value is accurate, and its reported error both covers the truth and is small."""
    value, error, truth = np.broadcast_arrays(value, error, np.asarray(truth, float))
    assert (np.abs(value - truth) <= error + 2e-15 * np.abs(truth)).all(), (value, error, truth)
    assert (error <= np.maximum(rtol * np.abs(truth), atol)).all(), (error, truth)


def assert_measure(result, name, truth, rtol=1e-9):
    assert_honest(result.measures[name], result.errors[name], truth, rtol)


def run(*arguments):
    """The command's exit code, standard output and standard error."""
    out, err, code = io.StringIO(), io.StringIO(), 0
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        try:
            main([str(argument) for argument in arguments])
        except SystemExit as stop:
            code = stop.code or 0
    return code, out.getvalue(), err.getvalue()


def run_json(*arguments):
    code, out, err = run(*arguments, "--json")
    assert code == 0, err
    return json.loads(out, parse_constant=lambda word: (_ for _ in ()).throw(ValueError(word)))


def pdflatex(path):
    command = ["pdflatex", "-interaction=nonstopmode", path.name]
    return subprocess.run(
        command, cwd=path.parent, capture_output=True, text=True, errors="replace"
    )
