"""Trained policies that run in NumPy, and their pickle-free file format."""

from __future__ import annotations

import base64
import contextlib
import copy
import sys
from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from ett_gym._files import files
from ett_gym._support import Array, checks, compiled
from ett_gym.policies._base import Decision, PolicyState, Stateless, as_rows, serve
from ett_gym.policies._features import CONTEXT, trigger_features
from ett_gym.policies._gains import Gains, guard_sends
from ett_gym.problem import System
from ett_gym.simulation import width_of

_FORMAT, _VERSION = "ett-gym policy", 4
"""Version 2 adds gains among the features and ``slots``, version 3 networks that bid, and version
4 gains on the input and the guard. A policy is written at the lowest version that holds it."""
_ACTIVATIONS = ("relu", "tanh")
_NORMALISATION = ("mean", "scale", "clip")
_FITTED_NOTES = "calibration", "calibrated_for"
_FEATURE_GAINS = ("phases", "gains")
_INPUT_GAINS = ("input_phases", "input_gains")
_CHUNK, _PASS = 4096, 512
"""Rows at a time for the features and for the layers, to stay in the processor's cache. BLAS rounds
by the size of a pass, so another size would change a few decisions of every stored policy."""
_ZERO, _NO_CLIP = np.float32(0), np.float32(-np.inf)


@compiled
def _add_bias(values: np.ndarray, bias: np.ndarray, least: np.float32) -> None:
    for i in range(len(bias)):
        offset = bias[i]
        for j in range(values.shape[1]):
            values[i, j] = max(values[i, j] + offset, least)


def affine(weight: np.ndarray, bias: np.ndarray, columns: np.ndarray, rectify: bool) -> np.ndarray:
    """One layer, for inputs in columns, with ReLU after it if ``rectify``."""
    values = weight @ columns
    _add_bias(values, bias, _ZERO if rectify else _NO_CLIP)
    return values


def unpacked_file(content: bytes) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    header, arrays = files.unpack_record(content, _FORMAT, _VERSION)
    checks.require_keys(header, ("dimension", "activation", "metadata"), "the header")
    if not isinstance(header["metadata"], dict):
        raise ValueError(f"metadata must be a table; got {checks.shown(header['metadata'])}")
    return header, arrays


class Network(Stateless, built_in=True):
    """A small neural network that picks the action with the larger output.

    Get one from :func:`load`, :func:`pretrained`, ``training.train`` or ``training.export``.

    Parameters
    ----------
    dimension : int
        n, the number of states.
    activation : {"relu", "tanh"}
        The function between the layers.
    arrays : mapping
        The weights, named as in the policy file (see Notes).
    metadata : mapping, optional
        Notes on where the policy came from, in JSON's types.
    slots : int, optional
        Makes it a scheduler for any number of equal loops. It runs on each loop's observation, and
        gives the slots to the loops with the highest :meth:`scores`, if those are above 0.

    Notes
    -----
    A policy file's header has ``format``, ``version``, ``dimension``, ``activation``, ``metadata``
    and, from version 2, any ``slots``. Its arrays apply to an observation in this order, and all
    but the last are optional:

    1. ``input_phases``, ``input_gains``, ``guard`` (version 4): as in step 3. The policy transmits
       regardless if ‖e‖/s then reaches ``guard``.
    2. ``mean``, ``scale``, ``clip``: (observation − mean)/scale, limited to ±clip.
    3. ``phases``, ``gains`` (version 2): x/s and e/s are multiplied by ``gains[i]``, where i is the
       number of ``phases`` below √B/s.
    4. ``projection``: the features below replace the observation.
    5. ``weight_0``, ``bias_0``, ``weight_1``, …: affine layers, with the activation between them.
       The last has two outputs, and the policy transmits if the second is larger.

    Let y be the first 2n entries of the observation, b its √B/s, and P the projection. The features
    are log(1 + (Py)²), log(1 + ‖x/s‖²), log(1 + ‖e/s‖²), b, ½ log(b + 10⁻⁴), 2 exp(6(b − 1)) if
    b < 1 and otherwise 0, a flag for b ≥ 1, 1/(k − R_k), and ``dropped``.

    With ``loops`` (N) and ``priorities`` in the header (version 3) it bids on a contended link.
    After step 1, y is then scaled back to a length of at most 4. ``turn_weight_0`` to
    ``turn_bias_1`` are a ReLU network that scores each value of ``behind``, and the best scores get
    the highest priorities. It takes ``heard``, ``delivered``, max(``quiet``, 1/(N + 1)), and flags
    for the quiet steps and for N(``behind`` − ``clock``), both mod N.
    """

    def __init__(
        self,
        dimension: int,
        activation: str,
        arrays: Mapping[str, np.ndarray],
        metadata: Mapping[str, Any] | None = None,
        *,
        slots: int | None = None,
    ) -> None:
        self._slots = None if slots is None else checks.integer("slots", slots)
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

    def _more_shapes(self) -> dict[str, tuple[int, ...]]:
        return {}

    def _check_shapes(self) -> None:
        def rows(name: str) -> int:
            return len(np.atleast_1d(self._arrays.get(name, ())))

        width = width_of(self._dimension)
        needed = self._more_shapes()
        if self._arrays.keys() & {*_INPUT_GAINS, "guard"}:
            phases = rows("input_phases")
            needed |= {"input_phases": (phases,), "input_gains": (phases + 1,)}
            needed |= {"guard": ()} if "guard" in self._arrays else {}
        if self._arrays.keys() & set(_NORMALISATION):
            needed |= {"mean": (width,), "scale": (width,), "clip": ()}
        if "projection" in self._arrays:
            needed["projection"] = (rows("projection"), 2 * self._dimension)
            width = rows("projection") + CONTEXT
            if self._arrays.keys() & set(_FEATURE_GAINS):
                needed |= {"phases": (rows("phases"),), "gains": (rows("phases") + 1,)}
        for layer in range(self._depth):
            outputs = 2 if layer == self._depth - 1 else rows(f"weight_{layer}")
            needed |= {f"weight_{layer}": (outputs, width), f"bias_{layer}": (outputs,)}
            width = outputs
        checks.require_keys(self._arrays, needed, "the network")
        checks.reject_unknown(self._arrays, needed, "array")
        for name, shape in needed.items():
            if self._arrays[name].shape != shape:
                raise ValueError(f"{name} must have shape {shape}; got {self._arrays[name].shape}")

    def scores(self, batch: np.ndarray) -> np.ndarray:
        """The output for transmitting minus that for silence, for a batch of one loop's
        observations.

        It is infinite where the safety fallback of a calibrated network sends.
        """
        if "input_gains" not in self._arrays:
            return self._leads(batch)
        scaled = batch.astype(np.float32, order="F")
        self._scale(scaled)
        leads = self._leads(scaled)
        if "guard" in self._arrays:
            leads[guard_sends(scaled, float(self._arrays["guard"]))] = np.inf
        return leads

    def _scale(self, rows: np.ndarray) -> None:
        if "input_gains" in self._arrays:
            Gains(*(self._arrays[name] for name in _INPUT_GAINS)).scale(rows)

    def _leads(self, batch: np.ndarray) -> np.ndarray:
        leads = np.empty(len(batch), np.float32)
        for first in range(0, len(batch), _CHUNK):
            features, out = self._features(batch[first : first + _CHUNK]).T, leads[first:]
            for start in range(0, features.shape[1], _PASS):
                outputs = self._layers(features[:, start : start + _PASS])
                np.subtract(outputs[1], outputs[0], out[start : start + outputs.shape[1]])
        return leads

    def sends(self, batch: np.ndarray) -> np.ndarray:
        return self.scores(batch) > 0

    def _features(self, batch: np.ndarray) -> np.ndarray:
        arrays = self._arrays
        if "mean" in arrays:
            limit = float(arrays["clip"])
            batch = ((batch - arrays["mean"]) / arrays["scale"]).clip(-limit, limit)
        batch = np.asfortranarray(batch, np.float32)
        if "projection" in arrays:
            calibration = [arrays[name] for name in _FEATURE_GAINS if name in arrays]
            batch = trigger_features(batch, arrays["projection"], np, calibration or None)
        return batch

    def _layers(self, values: np.ndarray) -> np.ndarray:
        arrays = self._arrays
        for layer in range(self._depth):
            hidden = layer < self._depth - 1
            rectified = hidden and self._activation == "relu"
            values = affine(arrays[f"weight_{layer}"], arrays[f"bias_{layer}"], values, rectified)
            if hidden and not rectified:
                np.tanh(values, out=values)
        return values

    def decide(
        self, observation: np.ndarray, state: PolicyState, episode_start: np.ndarray
    ) -> Decision:
        if self._slots is None:
            return super().decide(observation, state, episode_start)
        width = width_of(self._dimension)
        batch = as_rows(observation, range(width, sys.maxsize, width), f"{width} for each loop")
        scores = self.scores(batch.reshape(-1, width)).reshape(len(batch), -1)
        return serve(scores, scores > 0, self._slots), state

    def suits(self, system: System) -> bool:
        """Whether it has the slots for this link. On a single loop, ``predict`` checks the rest."""
        dimensions = [loop.dimension for loop in system.loops]
        slots = system.slots
        if self._slots is None:
            return len(dimensions) == slots == 1
        return set(dimensions) == {self._dimension} and slots == self._slots

    def scheduling(self, slots: int | None) -> Network:
        """The same network as a scheduler for this many slots, or with None as a trigger."""
        return Network(self._dimension, self._activation, self._arrays, self.metadata, slots=slots)

    def uncalibrated(self) -> Self:
        """The network as it was learned, without its observation scales and its safety fallback."""
        twin, fitted = copy.copy(self), (*_FEATURE_GAINS, *_INPUT_GAINS, "guard")
        twin._arrays = {name: a for name, a in self._arrays.items() if name not in fitted}
        twin.metadata = {
            key: note for key, note in self.metadata.items() if key not in _FITTED_NOTES
        }
        return twin

    def _without_guard(self) -> Self:
        if "guard" not in self._arrays:
            return self
        twin = copy.copy(self)
        twin._arrays = {name: array for name, array in self._arrays.items() if name != "guard"}
        return twin

    def _fitted_starts(self) -> list[Array]:
        with contextlib.suppress(AttributeError, KeyError, TypeError, ValueError):  # Users' notes.
            starts = self.metadata.get("calibrated_for")
            if starts is None:
                task = self.metadata["problem"]
                starts = [
                    loop["initial_state"] for loop in task.get("members", task.get("loops", [task]))
                ]
            return [np.array(start, np.float64).ravel() for start in starts]
        return []

    @property
    def lacks_calibration(self) -> bool:
        """Whether it has no observation scales, and so has not been calibrated."""
        return self._arrays.keys().isdisjoint(("gains", "input_gains"))

    def _with_gains(self, gains: Gains, guard: float | None) -> Self:
        twin = self.uncalibrated()
        # Where nothing comes between the input and the features, the older form holds the gains.
        is_direct = "projection" in self._arrays and "mean" not in self._arrays
        fits_older_form = is_direct and guard is None and not self._more_shapes()
        twin._arrays |= zip(_FEATURE_GAINS if fits_older_form else _INPUT_GAINS, gains, strict=True)
        if guard is not None:
            twin._arrays["guard"] = np.array(guard, np.float32)
        return twin

    def _link_fields(self) -> dict[str, int]:
        return {} if self._slots is None else {"slots": self._slots}

    def to_bytes(self) -> bytes:
        """The contents of the policy file."""
        header: dict[str, Any] = {
            "dimension": self._dimension,
            "activation": self._activation,
            "metadata": files.plain(self.metadata),
        }
        header |= self._link_fields()
        added_in = {"slots": 2, "gains": 2, "loops": 3, "input_gains": 4}
        version = max(added_in.get(name, 1) for name in (*header, *self._arrays))
        return files.pack_record(_FORMAT, version, header, self._arrays)

    @classmethod
    def from_bytes(cls, content: bytes) -> Network:
        """The inverse of :meth:`to_bytes`."""
        header, arrays = unpacked_file(content)
        if "priorities" in header:
            raise ValueError("this network is for loops that contend. Read it with policies.load")
        return cls(
            header["dimension"],
            header["activation"],
            arrays,
            header["metadata"],
            slots=header.get("slots"),
        )

    def _arguments(self) -> dict[str, object]:
        return {"file": base64.b64encode(self.to_bytes()).decode()}

    def __repr__(self) -> str:
        return f"Network(dimension={self._dimension})"
