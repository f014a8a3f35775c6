"""A plain function as a policy. It gets batches only if it answers them as it does their rows."""

import sys
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from ett_gym._agents import EvaluationMode
from ett_gym._support import origins
from ett_gym.policies._adapters.foreign import HOW_TO_WRAP
from ett_gym.policies._adapters.samples import sample_steps
from ett_gym.policies._base import foreign_parts
from ett_gym.problem import System

_ROWS = 251
"""In the first trial. A prime, so that a function cannot take the batch for a table of loops."""
_STOCHASTIC_ROWS, _BATCH_REPEATS, _ROW_REPEATS = 61, 200, 24
"""A function that is stochastic gets this many rows, as often in a batch and one by one."""
_CHECK_EVERY, _CHECKED_ROWS = 16, 3
"""In a run, every so many calls have so many rows of each answer checked."""
_STOCHASTIC_CHECKS = 128, 384
"""A function that is stochastic is expensive to check, so that is done only at these calls."""

_DOES_NOT_REPEAT = """this function gave different answers to the same observation. That is fine if
it is stochastic. If it keeps a counter or other memory, its score is wrong, as many episodes run
side by side and share that memory. Keep it in `state`, with an entry for each episode:

    class EveryOther:
        def predict(self, observation, state=None, episode_start=None, deterministic=True):
            k = np.zeros(len(observation), int) if state is None else state + 1
            return k % 2, k
"""


def _throws_agree(batched: np.ndarray, single: np.ndarray) -> bool:
    """For repeated answers to the same rows: equal chances, and a random draw for each row."""
    batched, single = (each.reshape(len(each), -1).astype(np.float64) for each in (batched, single))
    variances = np.vstack([batched, single]).var(axis=0) * (1 / len(batched) + 1 / len(single))
    gaps = batched.mean(axis=0) - single.mean(axis=0)
    # The last term allows for the skew of rare answers.
    slack = 3 * max(np.ptp(batched), np.ptp(single)) / len(single)
    if (np.abs(gaps) > 5 * np.sqrt(variances) + slack).any():
        return False
    if abs(gaps.sum()) > 5 * np.sqrt(variances.sum()) + slack:
        return False
    # One draw for many rows moves their answers together, whichever way it moves each of them.
    centred = batched - batched.mean(axis=0)
    half = len(centred) // 2
    signs = np.sign(centred[:half].T @ centred[:half, centred[:half].var(axis=0).argmax()])
    return all(
        (centred[half:] @ each).var() <= 2.5 * (centred[half:].var(axis=0) @ each**2) + 1e-12
        for each in (np.ones(len(signs)), signs)
    )


class Function:
    """It is tried on real observations at first, and checked on a few rows as it runs."""

    def __init__(
        self,
        function: Callable[[np.ndarray], Any],
        system: System,
        view: Callable[[np.ndarray], np.ndarray] | None = None,
    ) -> None:
        """With a ``view`` of the system's observations, it is one loop's policy, and sees that."""
        self._function, self._shape = function, () if view else system.decisions.shape
        self._takes_rows, self._repeats, self._calls = True, True, 0
        self._needs_batches = False
        self._project, self._evaluation_mode = origins.Link(function), EvaluationMode(function)
        self.switches = 0
        """1 if it got batches until a check in mid-run failed."""
        samples = np.concatenate(list(sample_steps(system)))
        samples = view(samples) if view else samples
        try:
            with self._project(), self._evaluation_mode():
                self._batched = self._answers_batches(samples[:_ROWS])
        except Exception as error:
            if hasattr(function, "state_dict"):
                raise ValueError(
                    f"this network is no policy yet ({error!r}). {HOW_TO_WRAP}"
                ) from error
            if "torch" in sys.modules:
                error.add_note(HOW_TO_WRAP)
            raise

    def _whole(self, batch: np.ndarray) -> np.ndarray:
        answers = np.asarray(self._function(batch))
        if answers.shape not in ((len(batch), *self._shape), (len(batch), *(self._shape or (1,)))):
            raise ValueError(
                f"the function must give one action for each observation; got shape "
                f"{answers.shape} for {len(batch)} of them"
            )
        return answers.reshape(len(batch), *self._shape)

    def _each(self, batch: np.ndarray) -> np.ndarray:
        rows = batch if self._takes_rows else batch[:, None]
        answers = np.array([self._function(row) for row in rows])
        if answers.size != len(batch) * np.prod(self._shape, dtype=int):
            raise ValueError(
                f"the function must give one action, of shape {self._shape}, for an observation; "
                f"got shape {answers.shape[1:]}. If those are logits, take their argmax(-1)"
            )
        return answers.reshape(len(batch), *self._shape)

    def _single_answers(self, rows: np.ndarray) -> np.ndarray:
        """A function that needs a batch gets batches of one. If that fails too, it is broken."""
        try:
            return self._each(rows.copy())
        except Exception as first:
            self._takes_rows = not self._takes_rows
            try:
                return self._each(rows.copy())
            except Exception:
                raise first from None

    def _answers_batches(self, rows: np.ndarray) -> bool:
        try:
            whole = self._whole(rows.copy())
        except Exception:  # It takes one observation, or else the next call says what is wrong.
            whole = None
        try:
            single = self._single_answers(rows)
        except Exception:
            if whole is None:
                raise
            self._needs_batches = True  # So there is nothing to compare its answers with.
            return True
        order = np.random.default_rng(0).permutation(len(rows))
        varies = (self._each(rows[order]) != single[order]).reshape(len(rows), -1).any(axis=1)
        if whole is not None:
            differs = (whole != single).reshape(len(rows), -1).any(axis=1)[order]
            if not (varies.any() or differs.any()):
                return True
            # The rows in doubt come first. A rare draw may have shown in only one of the answers.
            rows = rows[order[np.argsort(~(varies | differs), kind="stable")[:_STOCHASTIC_ROWS]]]
            singles = np.array([self._each(rows.copy()) for _ in range(_ROW_REPEATS)])
            varies = np.append(varies, (singles != singles[0]).any())
        if varies.any() and self._repeats:
            self._repeats = False
            warnings.warn(_DOES_NOT_REPEAT, stacklevel=7)
        if whole is None:
            return False
        batches = np.array([self._whole(rows.copy()) for _ in range(_BATCH_REPEATS)])
        if self._repeats and (batches == batches[0]).all():
            return False
        return _throws_agree(batches, singles)

    def _passes_check(self, batch: np.ndarray, answers: np.ndarray) -> bool:
        """A few of this run's own rows, with both answers among them where there are two."""
        if not self._repeats:
            return self._calls not in _STOCHASTIC_CHECKS or self._answers_batches(batch[:_ROWS])
        sends = np.count_nonzero(answers.reshape(len(batch), -1), axis=1) > 0
        turned = np.roll(np.arange(len(batch)), -self._calls)
        rows = np.concatenate([turned[sends[turned] == each][:_CHECKED_ROWS] for each in (0, 1)])
        if np.array_equal(self._each(batch[rows]), answers[rows]):
            return True
        again = np.concatenate([rows, turned[: _ROWS - len(rows)]])
        return self._answers_batches(batch[again]) and not self._repeats

    def predict(
        self,
        observation: np.ndarray,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[Any, Any]:
        with self._project(), self._evaluation_mode():
            return self._actions(observation), state

    def _actions(self, observation: np.ndarray) -> np.ndarray:
        if self._batched:
            self._calls += 1
            if self._calls % _CHECK_EVERY != 0 or self._needs_batches:
                return self._whole(observation)
            answers = self._whole(observation.copy())
            if self._passes_check(observation, answers):
                return answers
            self._batched, self.switches = False, 1
        return self._each(observation)


def is_unchecked(part: object) -> bool:
    """Whether one of ``foreign_parts`` could mix the rows of a batch without its being noticed."""
    return part._needs_batches if isinstance(part, Function) else True


def users_code(policy: object) -> list[object]:
    """The users' own objects and functions in a policy, or in a list of policies."""
    if isinstance(policy, list | tuple):
        return [part for each in policy for part in users_code(each)]
    return [
        part._function if isinstance(part, Function) else part for part in foreign_parts(policy)
    ]


def takes_one_row(part: object) -> bool:
    """Whether it is a function that is called for each observation in turn."""
    return isinstance(part, Function) and not part._batched


def switches(policy: object) -> int:
    """How many of the functions in a policy have lost their batches in mid-run."""
    return sum(part.switches for part in foreign_parts(policy) if isinstance(part, Function))
