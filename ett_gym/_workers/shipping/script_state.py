"""What a script or a notebook has set up in two libraries, for the code that it defines.

A worker cannot run the script again. So it is told what the script most often does at its top
level: the environments that it has registered with Gymnasium, and torch's default type.
"""

import contextlib
import importlib
import io
import pickle
import sys
from typing import NamedTuple, Self

from ett_gym._support import origins
from ett_gym._workers.shipping import pickling

_USUAL_TYPE = "float32"


def _pickled_specs() -> dict[str, bytes]:
    """Each has a pickle of its own, as loading one may import a module."""
    found = {}
    for name, spec in getattr(sys.modules.get("gymnasium"), "registry", {}).items():
        if origins.origin_of(spec.entry_point) is None:  # Or else it is another learner's.
            with contextlib.suppress(Exception):  # Gymnasium will say that the id is unknown.
                file = io.BytesIO()
                pickling.Pickler(file).dump(spec)
                found[name] = file.getvalue()
    return found


class ScriptState(NamedTuple):
    specs: dict[str, bytes]
    """Gymnasium's registry."""
    torch_type: str

    @classmethod
    def here(cls) -> Self:
        torch = sys.modules.get("torch")
        name = _USUAL_TYPE if torch is None else str(torch.get_default_dtype())
        return cls(_pickled_specs(), name.removeprefix("torch."))

    def set_up(self) -> None:
        """In a worker, after it has imported the user's modules."""
        registry = importlib.import_module("gymnasium").registry
        for name in self.specs.keys() - registry.keys():
            with contextlib.suppress(Exception):
                registry[name] = pickle.loads(self.specs[name])
        if self.torch_type != _USUAL_TYPE:
            torch = importlib.import_module("torch")
            torch.set_default_dtype(getattr(torch, self.torch_type))
