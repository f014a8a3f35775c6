"""Trained policies that run in NumPy, and their pickle-free file format."""

import importlib.resources
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ett_gym import presets
from ett_gym._support import checks, files
from ett_gym.policies._base import Stateless
from ett_gym.policies._features import CONTEXT, trigger_features

ALGORITHMS = ("ppo", "dqn")

_FORMAT, _VERSION = "ett-gym policy", 1
_ACTIVATIONS: dict[str, Callable[[np.ndarray], Any]] = {
    "relu": lambda values: values.clip(0, np.inf, out=values),  # Quicker than np.maximum.
    "tanh": lambda values: np.tanh(values, out=values),
}
_NORMALISATION = ("mean", "scale", "clip")
_CHUNK = 2048
"""Rows per pass, so that the layers stay in the processor's cache."""


class Network(Stateless):
    """A small neural network that picks the action with the larger output.

    Get one from :func:`load`, :func:`pretrained`, ``training.train`` or ``training.export``.

    Parameters
    ----------
    dimension : int
        n, the number of states.
    activation : {"relu", "tanh"}
    arrays : mapping
        The weights, named as in the policy file (docs/formats.md).
    metadata : mapping, optional
        Notes on where the policy came from, in JSON's types.
    """

    def __init__(
        self,
        dimension: int,
        activation: str,
        arrays: Mapping[str, np.ndarray],
        metadata: Mapping[str, Any] | None = None,
    ) -> None:
        self._dimension: int = checks.integer("dimension", dimension)
        self._activation = checks.choice("activation", activation, _ACTIVATIONS)
        self.metadata = dict(metadata or {})
        self._arrays = {
            name: checks.real_array(name, array).astype(
                np.float64 if name in _NORMALISATION else np.float32
            )
            for name, array in arrays.items()
        }
        self._depth = max(1, sum(name.startswith("weight_") for name in arrays))
        self._check_shapes()

    def _check_shapes(self) -> None:
        def rows(name: str) -> int:
            return len(np.atleast_1d(self._arrays.get(name, ())))

        width = 2 * self._dimension + 4
        needed: dict[str, tuple[int, ...]] = {}
        if self._arrays.keys() & set(_NORMALISATION):
            needed |= {"mean": (width,), "scale": (width,), "clip": ()}
        if "projection" in self._arrays:
            needed["projection"] = (rows("projection"), width - 4)
            width = rows("projection") + CONTEXT
        for layer in range(self._depth):
            outputs = 2 if layer == self._depth - 1 else rows(f"weight_{layer}")
            needed |= {f"weight_{layer}": (outputs, width), f"bias_{layer}": (outputs,)}
            width = outputs
        checks.require_keys(self._arrays, needed, "the network")
        checks.reject_unknown(self._arrays, needed, "array")
        for name, shape in needed.items():
            if self._arrays[name].shape != shape:
                raise ValueError(f"{name} must have shape {shape}; got {self._arrays[name].shape}")

    def _sends(self, batch: np.ndarray) -> np.ndarray:
        sends = np.empty(len(batch), np.bool_)
        for first in range(0, len(batch), _CHUNK):
            outputs = self._outputs(batch[first : first + _CHUNK])
            sends[first : first + _CHUNK] = outputs[1] > outputs[0]
        return sends

    def _outputs(self, batch: np.ndarray) -> np.ndarray:
        arrays = self._arrays
        if "mean" in arrays:
            limit = float(arrays["clip"])
            batch = ((batch - arrays["mean"]) / arrays["scale"]).clip(-limit, limit)
        batch = batch.astype(np.float32, order="F")
        if "projection" in arrays:
            batch = trigger_features(batch, arrays["projection"], np)
        values = batch.T
        for layer in range(self._depth):
            if layer:
                _ACTIVATIONS[self._activation](values)
            values = arrays[f"weight_{layer}"] @ values
            values += arrays[f"bias_{layer}"][:, None]
        return values

    def to_bytes(self) -> bytes:
        """The contents of the policy file."""
        header = {
            "dimension": self._dimension,
            "activation": self._activation,
            "metadata": files.plain(self.metadata),
        }
        return files.pack_record(_FORMAT, _VERSION, header, self._arrays)

    @classmethod
    def from_bytes(cls, content: bytes) -> "Network":
        """The inverse of :meth:`to_bytes`."""
        header, arrays = files.unpack_record(content, _FORMAT, _VERSION)
        checks.require_keys(header, ("dimension", "activation", "metadata"), "the header")
        if not isinstance(header["metadata"], dict):
            raise ValueError(f"metadata must be a table; got {checks.shown(header['metadata'])}")
        return cls(header["dimension"], header["activation"], arrays, header["metadata"])

    def save(self, path: files.PathLike) -> None:
        """Write the policy file, by custom named ``*.npz``."""
        files.write_atomically(path, self.to_bytes())

    def __repr__(self) -> str:
        return f"Network(dimension={self._dimension})"


def load(path: files.PathLike) -> Network:
    """Read a policy file. This needs no torch and unpickles nothing."""
    with files.naming(path):
        content = files.read_bytes(path)
        if b"_stable_baselines3_version" in content:
            raise ValueError(
                "this is a Stable-Baselines3 model, which holds pickles. If you trust it, load it "
                "with Stable-Baselines3 and convert it with ett_gym.training.export."
            )
        return Network.from_bytes(content)


def pretrained(env_id: str, algo: str = "ppo") -> Network:
    """The shipped ``"ppo"`` or ``"dqn"`` policy for a preset, given by its id or its name."""
    name = presets.preset_named(env_id) if isinstance(env_id, str) else None
    if name is None:
        hint = checks.suggestion(env_id, [*presets.ENV_IDS.values(), *presets.ENV_IDS])
        raise ValueError(f"no policy is shipped for {checks.shown(env_id)}. {hint}")
    file = f"{name}-{checks.choice('algo', algo, ALGORITHMS)}.npz"
    weights = importlib.resources.files("ett_gym.policies") / "weights" / file
    return Network.from_bytes(weights.read_bytes())
