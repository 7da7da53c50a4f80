"""The command line."""

from dcopt.cli.program import main

__all__ = ["main"]
