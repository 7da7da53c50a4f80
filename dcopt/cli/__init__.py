"""Layer 5: the command line."""

from dcopt.cli.program import main

__all__ = ["main"]
