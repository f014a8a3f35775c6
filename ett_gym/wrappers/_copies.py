"""Where a trade-off's episodes run: in the user's own environment, or in copies known to be safe.

A copy can lose a changed model or a wrapper's statistics, and repeat the draws of a generator that
the seed does not reach. The user's own object, run in turn, is always right. So only an id or a
spec is made again, and an object is copied only on request. Even then each copy must first repeat
the original's episodes exactly.
"""

import contextlib
import functools
import hashlib
import pickle
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias, TypeVar

import cloudpickle
import gymnasium as gym
from gymnasium.envs.registration import EnvSpec

from ett_gym._agents import EvaluationMode, is_policy
from ett_gym._workers import WorkerDied, copying, parallel
from ett_gym.wrappers._episodes import Sample, fixed_action, run_function, run_side_by_side
from ett_gym.wrappers._link import link_of

EnvLike: TypeAlias = gym.Env | EnvSpec | str
_R = TypeVar("_R")
_SIDE_BY_SIDE = 32
_TRIALS = (0, 1), (1, 3), (2, 2), (3, 1)
"""The seed of each trial episode, and the period at which it sends."""
_TRIAL_STEPS = 500


class _CopyDiffers(Exception):
    """A copy of the environment does not repeat the original's episodes."""


def _digests(envs: Sequence[gym.Env]) -> set[bytes]:
    """Of all that the trial episodes give, in environments that take their steps in turn."""
    digests = [hashlib.sha256() for _ in envs]
    actions = [fixed_action(envs[0], sends) for sends in (False, True)]
    for seed, period in _TRIALS:
        for env, digest in zip(envs, digests, strict=True):
            digest.update(pickle.dumps(env.reset(seed=seed)[0]))
        for step in range(_TRIAL_STEPS):
            outcomes = [env.step(actions[step % period == 0])[:4] for env in envs]
            for outcome, digest in zip(outcomes, digests, strict=True):
                digest.update(pickle.dumps(outcome))
            if any(terminated or truncated for _, _, terminated, truncated in outcomes):
                break
    return {digest.digest() for digest in digests}


def _in_a_copy(
    make: Callable[[], gym.Env], digest: set[bytes], task: Callable[[gym.Env], _R]
) -> _R:
    """Runs in a worker, which may have other module-level state than its parent."""
    with contextlib.ExitStack() as stack:
        try:
            is_same = _digests([env := stack.enter_context(make())]) == digest
        except Exception:
            is_same = False
        if not is_same:
            raise _CopyDiffers
        return task(env)


def follows_its_seed(env: gym.Env) -> bool:
    """Whether resets with one seed start alike, before a wrapper such as a running mean."""
    link = link_of(env)
    return len({link.reset(seed=0)[0].tobytes() for _ in range(4)}) == 1


class Runner:
    """Runs tasks on one environment. ``how`` says in a sentence where they ran."""

    def __init__(self, env: EnvLike, workers: int | None, stack: contextlib.ExitStack) -> None:
        self._stack, self._is_made = stack, isinstance(env, str | EnvSpec)
        self._make: Callable[[], gym.Env] | None = None
        self._workers = parallel.checked_workers(workers)
        self.how = "The episodes ran in the given environment, one after another."
        if isinstance(env, str | EnvSpec):
            self.env = stack.enter_context(gym.make(env, disable_env_checker=True))
            spec = env if isinstance(env, EnvSpec) else gym.spec(env.rpartition(":")[2])
            link_of(self.env)
            self._try_copies(lambda: functools.partial(gym.make, spec, disable_env_checker=True))
        else:
            self.env = env
            link_of(env)
            if workers is not None and workers > 1:
                self._try_copies(lambda: functools.partial(pickle.loads, cloudpickle.dumps(env)))

    def _try_copies(self, maker: Callable[[], Callable[[], gym.Env]]) -> None:
        def trial() -> bool:
            try:
                make = maker()
                cloudpickle.dumps(make)
                with make() as one, make() as other:
                    self._digest = _digests([one, other])
                    # A second run shows up what the seed does not set, such as a running mean.
                    repeats = len(self._digest) == 1 and _digests([one]) == self._digest
                self._make = make
                return repeats and _digests([self.env]) == self._digest
            except Exception:  # A user's environment may refuse to be copied in any way.
                return False

        if copying.may_copy(trial):
            self.how = "The episodes ran in copies of the environment, which repeat it exactly."
        else:
            self._give_up_copies()

    def _give_up_copies(self) -> None:
        self._make = None
        self.how = (
            "The episodes ran in one environment, one after another, as a copy of it could not be "
            "made or did not repeat it."
        )

    def run(
        self, tasks: Sequence[Callable[[gym.Env], _R]], advance: Callable[[], None]
    ) -> list[_R]:
        found: dict[int, _R] = {}
        if self._make is not None and self._workers > 1:
            jobs = [functools.partial(_in_a_copy, self._make, self._digest, task) for task in tasks]
            running = parallel.run_jobs(dict(enumerate(jobs)), self._workers, here=True)
            try:
                with contextlib.closing(running):
                    for index, outcome in running:
                        if isinstance(outcome, WorkerDied):
                            raise ChildProcessError(
                                "a worker died twice at the same job. Try workers=1"
                            )
                        found[index] = outcome
                        advance()
            except _CopyDiffers:
                self._give_up_copies()
        for index, task in enumerate(tasks):
            if index not in found:
                found[index] = task(self.env)
                advance()
        return [found[index] for index in range(len(tasks))]

    @functools.cached_property
    def _side_by_side(self) -> list[gym.Env]:
        """They do not depend on the number of workers, as a stochastic policy would show that."""
        if self._make is None or not self._is_made:
            return [self.env]
        return [self._stack.enter_context(self._make()) for _ in range(_SIDE_BY_SIDE)]

    def run_policy(self, policy: Any, seeds: Sequence[int]) -> Sample:
        """A user's policy is never copied."""
        with EvaluationMode(policy)():
            if is_policy(policy):
                return run_side_by_side(self._side_by_side, policy, seeds)
            return run_function(self.env, policy, seeds)
