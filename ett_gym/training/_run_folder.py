"""The files of a training run. The checkpoint holds no pickles."""

import dataclasses
import io
import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from stable_baselines3.common.base_class import BaseAlgorithm

from ett_gym._files import files
from ett_gym._support import figures
from ett_gym.problem import FILE_VERSION, file_version
from ett_gym.scoring import Effort
from ett_gym.simulation import Prices
from ett_gym.training._selection import Candidate, set_weights, weights_of

_FORMAT, _VERSION = "ett-gym checkpoint", max(6, FILE_VERSION)
"""Version 2 adds the calibration, the error's scale, other lengths of episode and shared links.
Version 3 adds ``between_packets`` and contended links. Version 4 has the priced reward's prices,
where earlier ones have those that were steered as the run went on. Version 5 adds sets, and
version 6 cost problems."""
_CHECKPOINT, _RECORD = "checkpoint.npz", "run.json"
_ALWAYS_SHOWN = {"transmission_fraction": 0.01, "peak_ratio": 1.2, "mean_return": -1.0}
_FILES = (_RECORD, _CHECKPOINT, "policy.npz", "model.zip", "curve.png")


@dataclasses.dataclass
class Run:
    """Everything that a run has learned so far."""

    settings: dict[str, Any]
    effort: Effort
    """Of a validation."""
    model: BaseAlgorithm
    prices: Prices | None
    """None under the default reward."""
    curve: list[dict[str, float]] = dataclasses.field(default_factory=list)
    best: Candidate | None = None
    seconds: float = 0.0


def _group(arrays: Mapping[str, np.ndarray], prefix: str) -> dict[str, np.ndarray]:
    return {name.removeprefix(prefix): a for name, a in arrays.items() if name.startswith(prefix)}


def _lowest_version(settings: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> int:
    fields = settings["problem"]
    added_in = {
        "episode_steps": 2,
        "loops": 2,
        "gains": 2,
        "scales": 2,
        "priorities": 3,
        "prices": 4,
        "members": 5,
        "objective": 6,
    }
    names = (*settings, *fields, *(name.rpartition(".")[2] for name in arrays))
    loops = fields.get("loops") or fields.get("members") or [fields]
    return max(*(added_in.get(name, 1) for name in names), *map(file_version, loops))


class RunFolder:
    """Refuses, on opening, to touch an earlier run unless asked to resume or overwrite it."""

    def __init__(self, path: files.PathLike, resume: bool, overwrite: bool) -> None:
        self.path = Path(path)
        self.stored: tuple[dict[str, Any], dict[str, np.ndarray]] | None = None
        checkpoint = self.path / _CHECKPOINT
        replace = "Choose another folder, or replace it with --overwrite (overwrite=True)."
        if overwrite:
            return
        if (self.path / _RECORD).exists():
            raise FileExistsError(f"{self.path} holds a finished run. {replace}")
        if resume:
            if not checkpoint.exists():
                raise FileNotFoundError(f"there is no checkpoint to resume in {self.path}")
            with files.naming(checkpoint):
                self.stored = files.unpack_record(files.read_bytes(checkpoint), _FORMAT, _VERSION)
        elif checkpoint.exists():
            raise FileExistsError(
                f"{self.path} holds an unfinished run, which --resume (resume=True) continues. "
                + replace
            )
        elif taken := [name for name in _FILES if (self.path / name).exists()]:
            raise FileExistsError(f"{self.path} already holds {taken[0]}. {replace}")

    def check_settings(self, settings: Mapping[str, Any]) -> None:
        """Refuse to resume a run that was started with other ones."""
        if self.stored and (changed := files.changed_keys(self.stored[0]["settings"], settings)):
            raise ValueError(
                f"the run in {self.path} was started with a different {', '.join(changed)}; "
                "resume it with the same settings"
            )

    @property
    def prices(self) -> Prices | None:
        """Those of the stored run, if it has any."""
        arrays = self.stored[1] if self.stored else {}
        return tuple(_group(arrays, "member_prices/").values()) or arrays.get("prices")

    def begin(self, run: Run) -> None:
        """Restore the stored run into ``run``, or clear the way for a new one."""
        if self.stored is None:
            if (self.path / _CHECKPOINT).exists():
                shutil.rmtree(self.path / "tensorboard", ignore_errors=True)
            for name in _FILES:
                (self.path / name).unlink(missing_ok=True)
            self.save_checkpoint(run)
            return
        header, arrays = self.stored
        set_weights(run.model, _group(arrays, "model/"))
        optimizer = run.model.policy.optimizer
        state: dict[int, dict[str, torch.Tensor]] = {}
        for name, array in _group(arrays, "optimizer/").items():
            index, key = name.split("/")
            state.setdefault(int(index), {})[key] = torch.tensor(array)
        optimizer.load_state_dict({**optimizer.state_dict(), "state": state})
        if header["best"] is not None and run.settings["plain_reward"]:
            run.best = Candidate(**header["best"], weights=_group(arrays, "best/"))
        run.curve, run.seconds = header["curve"], header["seconds"]

    def save_checkpoint(self, run: Run) -> None:
        arrays = {f"model/{name}": array for name, array in weights_of(run.model).items()}
        for index, moments in run.model.policy.optimizer.state_dict()["state"].items():
            arrays |= {f"optimizer/{index}/{key}": value.numpy() for key, value in moments.items()}
        if isinstance(run.prices, tuple):
            arrays |= {
                f"member_prices/{number}": prices for number, prices in enumerate(run.prices)
            }
        elif run.prices is not None:
            arrays["prices"] = run.prices
        best = None if run.best is None else dict(vars(run.best))
        if best is not None:
            arrays |= {f"best/{name}": array for name, array in best.pop("weights").items()}
        header = {
            "settings": run.settings,
            "curve": run.curve,
            "best": best,
            "seconds": run.seconds,
        }
        version = _lowest_version(run.settings, arrays)
        content = files.pack_record(_FORMAT, version, header, arrays)
        files.write_readably(self.path / _CHECKPOINT, content)

    def finish(self, run: Run, policy: bytes, record: Mapping[str, Any]) -> None:
        """Write the results. The record comes last, as it is what marks the run as finished."""
        files.write_atomically(self.path / "policy.npz", policy)
        archive = io.BytesIO()
        run.model.save(archive, exclude=["lr_schedule"])
        files.write_atomically(self.path / "model.zip", archive.getvalue())
        files.save_figure(_curve_figure(run), self.path / "curve.png")
        files.write_atomically(self.path / _RECORD, files.to_json(record))


def _curve_figure(run: Run) -> Any:
    figure, panels = figures.new_figure(1, 3, size=(12, 3.6))
    curve = {key: np.array([point[key] for point in run.curve]) for key in run.curve[0]}
    for panel, key in zip(panels, [key for key in curve if key != "step"], strict=True):
        # The first rounds can be wild, so the axes follow the medians.
        ends = 0.0, 2 * float(np.median(curve[key])), _ALWAYS_SHOWN.get(key, 1e-300)
        limits = min(ends), max(ends)
        if key == "peak_ratio":
            panel.axhline(1, color="k", linestyle="--")
        figures.plot_within(panel, curve["step"], curve[key], limits, "C0")
        figures.label_steps(panel)
        panel.set_title(key.replace("_", " "))
        if run.best is not None:
            panel.axvline(run.best.step, color="C2", linestyle=":", label="kept checkpoint")
    figure.suptitle("Before calibration. A triangle marks a point beyond the axes", fontsize=10)
    if run.best is not None:
        panels[0].legend()
    return figure
