"""The ``ett-gym`` command: argument parsing and printing only."""

from ett_gym.cli._commands import main

__all__ = ["main"]
