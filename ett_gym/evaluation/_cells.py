"""The work of one cell, on a worker: build or learn a policy, and score it."""

import bdb
import contextlib
import copy
import functools
import importlib.abc
import importlib.machinery
import os
import random
import sys
import threading
import time
import traceback
import warnings
from collections.abc import Callable, Iterator, Sequence
from types import ModuleType
from typing import Any, NamedTuple, Protocol

import numpy as np
from threadpoolctl import threadpool_limits

from ett_gym import policies, scoring, tuning
from ett_gym._agents import is_policy
from ett_gym._defaults import TRAIN_STEPS
from ett_gym._support import checks, flattened
from ett_gym.checker import feasibility, infeasibility_proofs, needs_no_packets
from ett_gym.evaluation._catalog import Context
from ett_gym.evaluation._code_record import Record, recording
from ett_gym.evaluation._curves import Curve, curve_for
from ett_gym.evaluation._recipes import Recipe, describe
from ett_gym.evaluation._study import Cell
from ett_gym.evaluation._user_code import Learn
from ett_gym.policies import Calibrated, Network, PolicyLike
from ett_gym.problem import Task
from ett_gym.scoring import Effort, Evaluation

SET_COLUMNS = "members", "members_met", "held_out", "held_out_met", "held_out_peak"
SETTLED_COLUMNS = (
    *("settled_fraction", "settled_fraction_low", "settled_fraction_high"),
    *("settled_ratio", "settled_ratio_low", "settled_ratio_high"),
)
HELD_OUT_COLUMNS = "held_out_fraction", "held_out_fraction_low", "held_out_fraction_high"
COST_COLUMNS = (
    *("objective", "total_cost", "total_cost_low", "total_cost_high"),
    *("control_cost", "control_cost_low", "control_cost_high", "lower_bound", "gap"),
)
RAW_COLUMNS = "raw_fraction", "raw_peak_ratio", "raw_verdict", "raw_cost_ratio", "raw_total_cost"
POINT = "steps", "priced_cost", "transmission_fraction", "cost_ratio"
"""The entries of a curve's point. Up to 0.5.0 only the first two were stored."""
ORACLE = "it has a policy for each member, and so knows which problem it is in"
_SHIELDED = (
    "the learner returns a shielded policy, and even silence scores well behind a shield. Return "
    "the policy inside to rank the learner"
)
_OF_A_PROBLEM = (
    "verdict",
    "transmission_fraction",
    "peak_ratio",
    "settled_fraction",
    "settled_ratio",
)
_CURVE_POINTS = 16
"""Of a run of ``train``."""
# Stable-Baselines3 seeds process-wide generators, so cells on one worker's threads take turns.
_ONE_AT_A_TIME = threading.RLock()
_Row = dict[str, Any]
_Errors = tuple[type[BaseException], ...]


class Trained(Protocol):
    @property
    def policy(self) -> Network: ...


Trainer = Callable[..., Trained]


class Done(NamedTuple):
    row: dict[str, Any]
    weights: bytes | None = None
    """The file of its policy, or else of that policy's gains, if it can have one."""
    seconds: float = 0.0
    """To build or learn the policy."""
    code: Record | None = None
    """Of the user's learner or policy."""


def _checked_policy(policy: Any) -> PolicyLike:
    parts = policy if isinstance(policy, list) and policy else [policy]
    if not all(callable(p) or is_policy(p) or isinstance(p, policies.Alone) for p in parts):
        raise ValueError(
            "a learner must return a policy, or yield pairs (steps so far, policy); got "
            f"{checks.shown(policy)}"
        )
    return policy


class _TorchSeeder(importlib.abc.MetaPathFinder):
    """Seeds torch as soon as it is imported, for a learner that imports it in its body."""

    def __init__(self, seed: int) -> None:
        self._seed = seed

    def seed(self, torch: ModuleType) -> None:
        torch.manual_seed(self._seed)
        torch.set_num_threads(1)

    def find_spec(self, name: str, *_: object, **__: object) -> Any:
        spec: Any = importlib.machinery.PathFinder.find_spec(name) if name == "torch" else None
        if spec is not None and spec.loader is not None:
            load = spec.loader.exec_module

            def load_and_seed(module: ModuleType) -> None:
                load(module)
                self.seed(module)

            spec.loader.exec_module = load_and_seed
        return spec


@contextlib.contextmanager
def _seeded(seed: int) -> Iterator[None]:
    """What an earlier cell left in this process must not matter."""
    random.seed(seed)
    np.random.seed(seed % 2**32)  # noqa: NPY002
    seeder = _TorchSeeder(seed)
    sys.meta_path.insert(0, seeder)
    if "torch" in sys.modules:
        # On a cluster another thread may be half-way through importing it, and this waits.
        seeder.seed(importlib.import_module("torch"))
    try:
        yield
    finally:
        sys.meta_path.remove(seeder)


def _learned(learn: Learn, cell: Cell, problem: Task, curve: Curve) -> PolicyLike:
    found = learn(problem, cell.train_steps or TRAIN_STEPS, cell.seed)
    if not isinstance(found, Iterator):
        return _checked_policy(found)
    policy, steps = None, -1
    for checkpoint in found:
        if not isinstance(checkpoint, tuple) or len(checkpoint) != 2:
            raise ValueError(
                f"a checkpoint must be (steps so far, policy); got {checks.shown(checkpoint)}"
            )
        steps = checks.integer("a checkpoint's steps so far", checkpoint[0], steps + 1)
        policy = _checked_policy(checkpoint[1])
        curve.add(steps, policy)
    return _checked_policy(policy)


def _calibrated(policy: PolicyLike, problem: Task, effort: Effort) -> PolicyLike:
    """Or else the nearest miss, whose verdict will say what is wrong."""
    simulate = functools.partial(scoring.simulate, policy, problem, effort, scoring.SELECTING)
    if needs_no_packets(problem) and not simulate().transmission_fraction:
        return policy  # Gains and a guard could only make it worse.
    try:
        with warnings.catch_warnings(action="ignore", category=tuning.GuardWarning):
            return tuning.calibrate(policy, problem, *effort)
    except tuning.CalibrationError as error:
        return error.nearest


def _trained(cell: Cell, problem: Task, curve: Curve, trainer: Trainer) -> Network:
    def on_round(steps: int, total: int, policy: Network) -> None:
        if steps * _CURVE_POINTS // total > len(curve.points):
            curve.add(steps, policy)

    options = {"steps": cell.train_steps, "seed": cell.seed, "episodes": cell.episodes}
    watching = {"on_round": on_round} if cell.has_curve else {}
    return trainer(problem, cell.recipe.setting, **options, **watching).policy


class _Built(NamedTuple):
    policy: PolicyLike
    raw: PolicyLike | None = None
    """As it was learned, before its calibration."""


def _by_a_learner(learn: Learn, cell: Cell, problem: Task, curve: Curve, row: _Row) -> _Built:
    policy = _learned(learn, cell, problem, curve)
    if curve.steps is not None:
        row["steps_taken"] = curve.steps
    if policies.shields_in(policy):
        row["unranked"] = _SHIELDED
        return _Built(policy)
    if cell.recipe.setting.calibrate:
        return _Built(_calibrated(policy, problem, cell.effort), policy)
    return _Built(policy, policy)


def _with_its_guard_share(policy: PolicyLike, effort: Effort) -> PolicyLike:
    if isinstance(policy, Calibrated) and policy.guard_share is None:
        policy = copy.copy(policy)  # It may be the caller's own.
        policy.guard_share = tuning.measured_guard_share(policy, effort)
    return policy


def _of_each_problem(result: Evaluation) -> list[_Row]:
    return [
        {"member": name, "label": part.label}
        | flattened({key: part.scores.get(key) for key in _OF_A_PROBLEM})
        for name, part in scoring.named_parts(result).items()
    ]


def _scores_of(
    policy: PolicyLike, raw: PolicyLike | None, cell: Cell, problem: Task, curve: Curve
) -> _Row:
    result = scoring.evaluate(policy, problem, *cell.effort, prices=cell.prices)
    row = flattened(result.scores) | curve.against_the_bound(result)
    # The other evaluations come later, so that a stochastic policy's scores do not depend on them.
    if raw is not None:
        row |= curve.raw_scores(raw, cell.effort)
    unguarded = policies.without_guard(policy) if cell.is_compared else None
    if unguarded is policy:
        row["unguarded_verdict"] = result.verdict
    elif unguarded is not None:
        row["unguarded_verdict"] = scoring.evaluate(unguarded, problem, *cell.effort).verdict
    if 0 < result.episodes < cell.episodes:
        row["episodes"] = result.episodes
    if isinstance(result, Evaluation) and result.members:
        row["problems"] = _of_each_problem(result)
    return row


def _scored(
    cell: Cell, recipe: Recipe, trainer: Trainer | None, tuned: dict[str, PolicyLike]
) -> Done:
    """``tuned`` keeps a baseline's policy for its other seeds."""
    problem = cell.changed_problem()
    verdict, reasons, _ = feasibility(problem)
    row: _Row = {"feasibility": verdict}
    if infeasibility_proofs(problem):
        return Done(row | {"status": "infeasible", "reason": " ".join(reasons)})

    curve = curve_for(cell, problem)
    started = time.perf_counter()
    if recipe.family == "learner":
        built = _by_a_learner(recipe.setting, cell, problem, curve, row)
    elif recipe.family == "train" and trainer is not None:
        network = _trained(cell, problem, curve, trainer)
        built = _Built(network, network.uncalibrated() if cell.has_curve else None)
    else:
        effort = cell.effort._replace(seed=0) if cell.is_baseline else cell.effort
        try:
            if cell.policy not in tuned:
                tuned[cell.policy] = recipe.build(Context(problem, effort))
        except ValueError as error:
            return Done(row | {"status": "failed", "reason": str(error)})
        built = _Built(tuned[cell.policy])
        if cell.is_baseline:
            point = curve.point(built.policy)
            row["priced_cost"] = None if point is None else point[0]
    seconds = time.perf_counter() - started

    policy = _with_its_guard_share(built.policy, cell.effort)
    if cell.policy in tuned:
        tuned[cell.policy] = policy  # Its other seeds get the same share.
    if problem.is_set and isinstance(policy, list | tuple):
        row["unranked"] = ORACLE
    guard_share = policies.guard_share_of(policy)
    if guard_share is not None:
        row["guard_share"] = guard_share
    if curve.points:
        row |= {"priced_cost": curve.points[-1][1], "curve": curve.points}
    row["status"] = "ok"
    row["setting"] = describe(recipe.text, policy) if recipe.text else cell.policy
    # A model is scored as the network that is stored, so that its file repeats the row.
    stored = policies.quickest(policy, problem)
    row |= _scores_of(stored, built.raw, cell, problem, curve)
    return Done(row, policies.file_of(stored) if cell.keeps_policy else None, seconds)


@contextlib.contextmanager
def _one_thread() -> Iterator[None]:
    """For the libraries that are loaded and those that will be. The arithmetic is then the same on
    workers of any size, and cells do not fight over the cores."""
    before = os.environ.get("OMP_NUM_THREADS")
    os.environ["OMP_NUM_THREADS"] = "1"
    try:
        with threadpool_limits(1):
            yield
    finally:
        os.environ.pop("OMP_NUM_THREADS", None)
        os.environ.update({} if before is None else {"OMP_NUM_THREADS": before})


def _failed(error: BaseException) -> Done:
    reason = str(error) if isinstance(error, ValueError) else f"{type(error).__name__}: {error}"
    if isinstance(error, bdb.BdbQuit):
        reason = "a breakpoint needs the caller's own process, so give workers=0 (--workers 0)"
    return Done({"status": "failed", "reason": reason, "traceback": traceback.format_exc()})


def _run_cell(
    cell: Cell, trainer: Trainer | None, tuned: dict[str, PolicyLike], stop_at: _Errors
) -> Done:
    recipe, code = cell.recipe, cell.recipe.code
    record: Record = {}
    try:
        with contextlib.ExitStack() as stack:
            if code is not None:
                recipe = recipe.with_innermost(stack.enter_context(code.opened()))
                stack.enter_context(recording(code, record))
            with _seeded(cell.seed):
                done = _scored(cell, recipe, trainer, tuned)
    except stop_at:
        raise
    except BaseException as error:  # The study goes on, and the cell says what happened.
        done = _failed(error)
    return done._replace(code=record or None)


def run_cells(
    cells: Sequence[Cell],
    trainer: Trainer | None,
    prices: tuning.KnownPrices,
    stop_at: _Errors = (),
) -> list[Done]:
    """One cell, or those of one baseline on one task. Only ``stop_at`` is raised."""
    found: list[Done] = []
    tuned: dict[str, PolicyLike] = {}
    tuning.remember_prices(prices)
    with _ONE_AT_A_TIME, _one_thread():
        for cell in cells:
            if found and found[0].row["status"] != "ok":  # Tuning would fail again, and alike.
                found.append(found[0])
            else:
                found.append(_run_cell(cell, trainer, tuned, stop_at))
    return found
