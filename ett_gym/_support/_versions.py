"""Our version, and those of the libraries that a result depends on."""

import importlib.metadata
import platform

VERSION = "0.7.0"


def versions(*more: str) -> dict[str, str]:
    libraries = ("gymnasium", "numpy", "scipy", "numba", *more)
    found = {name: importlib.metadata.version(name) for name in libraries}
    return {"ett-gym": VERSION, "python": platform.python_version(), **found}
