"""The `smp` command: arguments in, tables out."""

from smp.cli.app import main

__all__ = ["main"]
