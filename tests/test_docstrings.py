"""Every public function, class and method is documented, with an example that runs."""

import ast
import doctest
import inspect
import re
from collections import Counter
from pathlib import Path

import pytest

import smp


def documented():
    """Each public thing by its name, once, with the first docstring that its classes give it."""
    found = {}
    for name in smp.__all__:
        found[thing := getattr(smp, name)] = name
        for key, member in inspect.getmembers(thing, inspect.isfunction):
            if inspect.isclass(thing) and not key.startswith("_"):
                found.setdefault(member, f"{name}.{key}")
    return {name: thing for thing, name in found.items()}


PUBLIC = documented()


@pytest.mark.parametrize("name", PUBLIC)
def test_the_docstring_names_each_parameter_and_its_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    thing = PUBLIC[name]
    text = inspect.getdoc(thing)
    if inspect.isfunction(thing):
        signature = inspect.signature(thing)
        entries = re.findall(r"^([\w*, ]+)(?: : .*)?\n    \S", text, re.MULTILINE)
        assert set(signature.parameters) - {"self"} <= set(re.findall(r"\w+", " ".join(entries)))
        assert "Returns\n---" in text or signature.return_annotation == "None"
    example = doctest.DocTestParser().get_doctest(text, {"smp": smp}, name, None, 0)
    failed, tried = doctest.DocTestRunner().run(example)
    assert tried and not failed


def test_no_class_name_is_defined_twice():
    trees = (ast.parse(path.read_text("utf-8")) for path in Path(smp.__file__).parent.rglob("*.py"))
    names = Counter(n.name for t in trees for n in ast.walk(t) if isinstance(n, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []
