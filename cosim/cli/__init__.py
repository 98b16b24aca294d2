"""The command line."""

from cosim.cli.commands import app, main

__all__ = ["app", "main"]
