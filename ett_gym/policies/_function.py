"""Pickles of 0.4.0 and 0.5.0 look here for the adapter of a user's function."""

from typing import NoReturn

_ADAPTERS = "Function", "Foreign", "Normalised", "_Normalised"


def __getattr__(name: str) -> NoReturn:
    if name not in _ADAPTERS:
        raise AttributeError(name)
    raise ValueError(
        "this pickle is of a policy around your own code, from ett-gym 0.5.0 or earlier, and only "
        "that release can open it. Keep the policy with its save method there, or build it again"
    )
