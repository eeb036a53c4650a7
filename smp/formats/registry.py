"""The table of file formats. To add a format, write its reader or writer and list it here.

Readers and writers that need a heavy library are imported inside their functions, when first used.
"""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from smp.formats.decoding import decode
from smp.formats.reader import Submodel, read_model
from smp.formats.writer import json_text, yaml_text
from smp.model.model import ModelData


class Source(NamedTuple):
    """A file that is to be read."""

    data: bytes
    name: str
    encoding: str | None
    submodel: Submodel


Reader = Callable[[Source], ModelData]
Writer = Callable[[ModelData], str]


class FileFormat(NamedTuple):
    suffixes: tuple[str, ...]  # the first is the usual one
    read: Reader
    write: Writer | None = None
    signature: tuple[bytes, ...] = ()  # first bytes that mark the format, whatever the suffix


def _of_text(read: Callable[[str, Source], ModelData]) -> Reader:
    """A reader of bytes, from a reader of text."""

    def read_bytes(source: Source) -> ModelData:
        text, warnings = decode(source.data, source.name, source.encoding)
        model = read(text, source)
        model.provenance.warnings += warnings
        return model

    return read_bytes


def _read_yaml(text: str, source: Source) -> ModelData:
    return read_model(text, source.name, source.submodel)


def _read_table(source: Source) -> ModelData:
    from smp.formats.tabular.models import read_table

    return read_table(source.data, source.name, source.encoding)


def _read_prism(text: str, source: Source) -> ModelData:
    from smp.formats.prism.translation import read_prism

    return read_prism(text, source.name)


def _write_prism(model: ModelData) -> str:
    from smp.formats.prism.writing import prism_text

    return prism_text(model)


def _read_open_psa(source: Source) -> ModelData:
    from smp.formats.fault_trees.open_psa import read_open_psa

    return read_open_psa(source.data, source.name, source.encoding)


def _write_open_psa(model: ModelData) -> str:
    from smp.formats.fault_trees.open_psa_writing import open_psa_text

    return open_psa_text(model)


def _read_galileo(text: str, source: Source) -> ModelData:
    from smp.formats.fault_trees.galileo import read_galileo

    return read_galileo(text, source.name)


def _write_galileo(model: ModelData) -> str:
    from smp.formats.fault_trees.galileo_writing import galileo_text

    return galileo_text(model)


FORMATS = (
    FileFormat((".csv", ".tsv", ".xlsx", ".xlsm"), _read_table, signature=(b"PK\x03\x04",)),
    YAML := FileFormat((".yaml", ".yml"), _of_text(_read_yaml), yaml_text),
    JSON := FileFormat((".json",), _of_text(_read_yaml), json_text),
    FileFormat((".prism", ".sm"), _of_text(_read_prism), _write_prism),
    FileFormat((".pm", ".nm"), _of_text(_read_prism)),  # PRISM's discrete-time models
    FileFormat((".xml",), _read_open_psa, _write_open_psa),
    FileFormat((".dft",), _of_text(_read_galileo), _write_galileo),
)
_WRITTEN = [entry.suffixes[0] for entry in FORMATS if entry.write]
WRITTEN_SUFFIXES = f"{', '.join(_WRITTEN[:-1])} or {_WRITTEN[-1]}"


def format_to_read(path: Path, data: bytes) -> FileFormat:
    """The format of a file, by its first bytes or else its suffix. YAML is the default."""
    marked = [entry for entry in FORMATS if data.startswith(entry.signature)]
    named = [entry for entry in FORMATS if path.suffix.lower() in entry.suffixes]
    return (*marked, *named, YAML)[0]


def writer_for(path: Path) -> Writer | None:
    return next((entry.write for entry in FORMATS if path.suffix.lower() in entry.suffixes), None)
