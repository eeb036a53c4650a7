import csv
import subprocess
import sys

import pytest

import smp
from smp import progress
from smp.cli.app import app
from tests.helpers import run, run_json

COMMANDS = [command.callback.__name__ for command in app.registered_commands]


@pytest.mark.parametrize("command", COMMANDS)
def test_help_has_an_example(command):
    code, out, _ = run(command, "--help")
    assert code == 0 and f"smp {command}" in out.split("Example")[1]
    assert "<bool>" not in out and "<str>" not in out


def test_version_and_models():
    assert run("--version")[1] == f"smp {smp.__version__}\n"
    assert [row["name"] for row in run_json("models")["models"]] == smp.bundled_models()


def test_tables_go_to_standard_output_and_warnings_to_standard_error():
    code, out, err = run("solve", "spare-unit", "--set", "lambda_c=0")
    assert code == 0 and "0.6666666667" in out and "Method: markov" in out
    assert "cannot be reached" in err and "warning" not in out


def test_json_is_strict():
    measures = run_json("solve", "post-repair", "--set", "lambda=0")["measures"]
    assert (measures["mtsf"], measures["mean_down_time"]) == ("inf", None)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("solve post-repar", "did you mean 'post-repair'"),
        ("solve post-repair --set lamda=1", "did you mean 'lambda'"),
        ("solve post-repair --set lambda", "name=value"),
        ("solve post-repair --set lambda=0,5", "comma"),
        ("solve post-repair --method exakt", "did you mean 'exact'"),
        ("transient hot-standby --at 1 --periods --method exact", "no exact method"),
        ("simulate post-repair --precision 5", "between 0 and 1"),
        ("simulate post-repair --jobs 0", "1 or more"),
        ("transient post-repair", "--at"),
        ("transient post-repair --at 1,-2", "0 or more"),
        ("transient post-repair --to 1 --plot curves.txt", ".svg"),
        ("sweep post-repair --vary p=0:1:0", "low:high:count"),
        ("sweep post-repair --vary p=0:1:3 --measure proffit", "did you mean 'profit'"),
        ("optimize post-repair --vary p=0:1", "--minimize"),
        ("optimize post-repair --maximize profit --vary p=1:0", "lower end first"),
        ("threshold post-repair --where profit --vary p=0:1", "equation"),
        ("draw post-repair -o diagram.jpg", ".svg"),
        ("draw post-repair -o no/such/folder/a.svg", "cannot write"),
        ("draw post-repair --around S9 -o a.svg", "no state 'S9'"),
        ("convert two-servers -o a.prism", "Markov models only"),
    ],
)
def test_errors_exit_with_2_and_a_remedy(arguments, words, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    code, out, err = run(*arguments.split())
    assert (code, out) == (2, "") and words in err and not list(tmp_path.iterdir())


def test_a_distribution_beyond_floating_point_exits_with_1(tmp_path):
    (tmp_path / "a.yaml").write_text(
        "states: {a: up, b: failed}\ntransitions:\n- {from: a, to: b, rate: 1}\n- {from: a, to: "
        "a, clock: gamma(shape=1e-4, rate=1)}"
    )
    code, out, err = run("solve", tmp_path / "a.yaml")
    assert (code, out) == (1, "") and "relative error" in err


def test_new_never_overwrites(tmp_path):
    assert run("new", tmp_path / "plant", "--from", "post-repair")[0] == 0
    text = (tmp_path / "plant.yaml").read_text()
    assert text.startswith("#") and smp.load(tmp_path / "plant.yaml") == smp.load("post-repair")
    assert (
        run("new", tmp_path / "plant")[0]
        == run("convert", tmp_path / "plant.yaml", "-o", tmp_path / "plant.yaml")[0]
        == 2
    )
    assert (tmp_path / "plant.yaml").read_text() == text


def test_curves_and_sweeps_as_csv(tmp_path):
    run(
        "transient",
        "post-repair",
        "--to",
        100,
        "--set",
        "lambda=0.01",
        "-o",
        tmp_path / "curves.csv",
    )
    run("sweep", "post-repair", "--vary", "lambda=0.5,0.25", "-o", tmp_path / "sweep.csv")
    curves, sweep = (
        list(csv.DictReader((tmp_path / name).read_text().splitlines()))
        for name in ("curves.csv", "sweep.csv")
    )
    assert len(curves) == 201 and float(curves[-1]["R(t)"]) == pytest.approx(0.36787944117)
    assert [float(row["mtsf"]) for row in sweep] == pytest.approx([2, 4])


def test_a_small_solve_imports_nothing_heavy():
    code = (
        "import sys, smp.cli\ntry: smp.cli.main(['solve', 'post-repair'])\nfinally: "
        "print(*sys.modules)"
    )
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    ).stdout.split()
    assert "availability" in loaded
    assert not {"matplotlib", "numba", "sympy", "scipy", "networkx", "pandas", "oxidd"} & set(
        loaded
    )


def test_only_compiling_is_announced_where_there_is_no_terminal(monkeypatch):
    solve = smp.solve

    def slow(*arguments, **options):
        for task in ("Finding states", progress.COMPILING, progress.COMPILING):
            progress.advance(task, 2)
        return solve(*arguments, **options)

    monkeypatch.setattr(smp, "solve", slow)
    monkeypatch.setattr("smp.cli.output._QUIET_SECONDS", -1)
    assert run("solve", "post-repair")[2] == progress.COMPILING + "\n"


def test_help_names_no_type_for_a_flag():
    assert "bool" not in run("solve", "--help")[1]
