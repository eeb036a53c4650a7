"""Loading and saving models by file name, and the models that come with the package."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from smp.errors import ErrorMessage, ModelError, nearest
from smp.formats.decoding import decode
from smp.formats.files import PathLike, read_bytes, write_atomically
from smp.formats.reader import read_model
from smp.model.model import Model, holds_objects
from smp.statespace.restating import restated
from smp.statespace.value_checks import all_errors

PACKAGE = Path(__file__).parents[1]


def bundled_files() -> dict[str, Path]:
    # A wheel carries the models inside the package; a checkout has them beside it.
    folder = PACKAGE / "bundled" if (PACKAGE / "bundled").is_dir() else PACKAGE.parent / "models"
    return {path.stem: path for path in sorted(folder.glob("*.yaml"), key=lambda path: path.stem)}


def bundled_models() -> list[str]:
    """The names of the models that come with smp, any of which `load` accepts."""
    return list(bundled_files())


def locate(source: PathLike) -> Path:
    path, bundled = Path(source), bundled_files()
    name = str(source).lower().removesuffix(".yaml")
    try:
        if path.exists() and not (path.is_dir() and name in bundled):
            return path
    except OSError as error:
        raise ModelError(
            ErrorMessage(f"cannot read this file: {error.strerror}", str(source)[:200])
        ) from None
    if name not in bundled:
        hint = nearest(name, [*bundled, *(str(other) for other in path.parent.glob("*.y*ml"))])
        raise ModelError(
            ErrorMessage(f"there is no such file or bundled model; {hint}", str(source))
        )
    return bundled[name]


def _read(source: Any, encoding: str | None) -> Model:
    if hasattr(source, "columns"):
        from smp.formats.tabular.models import read_frame

        return read_frame(source)
    path = locate(source)
    data, file, suffix = read_bytes(path), str(source), path.suffix.lower()
    if suffix in (".xlsx", ".xlsm", ".csv", ".tsv") or data.startswith(b"PK\x03\x04"):
        from smp.formats.tabular.models import read_table

        return read_table(data, file, encoding)
    text, notes = decode(data, file, encoding)
    if suffix in (".prism", ".sm", ".pm", ".nm"):
        from smp.formats.prism.translation import read_prism

        model = read_prism(text, file)
    else:
        model = read_model(text, file)
    model.provenance.warnings += notes
    return model


def load(
    source: PathLike | Any,
    *,
    initial: str | None = None,
    failed: str | None = None,
    down: str | None = None,
    encoding: str | None = None,
) -> Model:
    """Read a model by a bundled name, or from YAML, JSON, PRISM, or a table or matrix.

    Those last may be CSV, xlsx or a DataFrame. `initial` starts it elsewhere, and `failed` and
    `down` name the states that are so: states or tags with commas between, or a test.
    `encoding`, such as "cp1251", is that of a file that is not Unicode; by default it is detected.
    """
    return restated(_read(source, encoding), initial, {"failed": failed, "down": down}, {})


def save(model: Model, path: PathLike) -> None:
    """Write a model as YAML, JSON or, if it is a Markov model, PRISM; the extension chooses."""
    from smp.formats import writer
    from smp.formats.prism.writing import prism_text

    writers = {".yaml": writer.yaml_text, ".yml": writer.yaml_text, ".json": writer.json_text}
    writers |= dict.fromkeys([".prism", ".sm"], prism_text)
    suffix = Path(path).suffix.lower()
    if suffix not in writers:
        raise ModelError(
            ErrorMessage("a model is saved as .yaml, .json or .prism; use one of these", str(path))
        )
    if errors := all_errors(model):
        raise ModelError(*errors)
    if holds_objects(model):
        message = (
            "a distribution of this model is a Python object, which a model file cannot hold; "
            "write it with the catalogue's distributions or scipy.NAME(...), or pickle the model"
        )
        raise ModelError(ErrorMessage(message, str(path)))
    write_atomically(path, writers[suffix](model))


def start_file(path: PathLike, source: PathLike | None = None) -> Path:
    """Write a commented model file to begin from, never over an existing one."""
    from smp.formats import writer

    target = Path(path)
    if target.suffix.lower() not in (".yaml", ".yml", ".json"):
        target = Path(f"{path}.yaml")
    origin = PACKAGE / "formats" / "template.yaml" if source is None else locate(source)
    model = load(origin)
    if target.suffix.lower() == ".json":
        text = writer.json_text(model)
    elif origin.suffix.lower() in (".yaml", ".yml"):
        text = decode(read_bytes(origin), str(origin))[0]
    else:
        text = writer.yaml_text(model)
    write_atomically(target, text, replace=False)
    return target
