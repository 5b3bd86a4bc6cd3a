"""The command line."""

from jaxmfenkf.cli.commands import main

__all__ = ["main"]
