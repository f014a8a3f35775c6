"""The value rule for a set of problems, which works out as it goes which member it is in."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ett_gym import presets
from ett_gym._files import files
from ett_gym._support import Array, compiled
from ett_gym.decisions import weigh
from ett_gym.policies._base import (
    Decision,
    PolicyState,
    Rule,
    as_batch,
    one_if_equal,
    restarts,
)
from ett_gym.policies._hypotheses import hypotheses_of, settled_price
from ett_gym.policies._value import ValueOfInformation
from ett_gym.problem import Problem, ProblemSet
from ett_gym.simulation import split_observation, unpacked

_DOUBT = 1e-6
"""No observation is taken to be less likely than this, and at each step this share of the prior
comes back. So a problem that is none of the members leaves the posterior finite."""
_RIDGE = 1e-4
"""This share of each state's noise is added to it, as a singular Σ has no likelihood."""
_ROUNDING = 2.0**-22
"""Of an observation in float32, as a share of the state's size."""
_RECEPTION = 2
"""What the last step heard, where a silence is 0 and a loss is 1."""


class Memory(NamedTuple):
    """An adaptive rule's ``state``, with a column for each episode."""

    posterior: Array
    """With a row for each state of each hypothesis's link."""
    last: Array
    """The last step's x̂ above its e, in units of √B."""


def _whitening(problems: Sequence[Problem]) -> tuple[Array, Array]:
    """For each model, the map from (x̂⁺, e⁺, the next x) to the noise of that step, in standard
    deviations. Then the logarithm of each density's constant factor."""
    noises = np.array([problem.basic.noise_cov / problem.bound for problem in problems])
    largest = np.einsum("hii->hi", noises).max(axis=0)
    maps, constants = [], []
    for member, noise in zip(problems, noises, strict=True):
        ridge = _RIDGE * (np.diag(noise) + _RIDGE * np.where(largest > 0, largest, 1e-6))
        root, basic = np.linalg.cholesky(noise + np.diag(ridge)), member.basic
        surprise = np.hstack([-basic.closed_loop, -basic.state_matrix, np.eye(member.dimension)])
        maps.append(scipy.linalg.solve_triangular(root, surprise, lower=True))
        constants.append(-np.log(np.diag(root)).sum())
    return np.array(maps), np.array(constants)


@compiled
def _fill_moves(last: Array, now: Array, heard: np.ndarray, moves: Array) -> None:
    """The last step's x̂⁺ and e⁺, and this one's x."""
    n = len(last) // 2
    for i in range(n):
        for j in range(len(heard)):
            learned = last[n + i, j] if heard[j] == _RECEPTION else 0.0
            moves[i, j], moves[n + i, j] = last[i, j] + learned, last[n + i, j] - learned
            moves[2 * n + i, j] = now[i, j] + now[n + i, j]


@compiled
def _fill_log_likelihoods(
    noise: Array, constants: Array, state: Array, blur: float, work: Array, logs: np.ndarray
) -> None:
    """Each hypothesis's, less the largest. ``noise`` has n rows for each, and ``work`` is zero."""
    n, count = state.shape
    sizes, largest, scratch = work[0], work[1], work[2:]
    for i in range(n):
        for j in range(count):
            sizes[j] += state[i, j] * state[i, j]
    largest[:] = -np.inf
    for h in range(len(constants)):
        for i in range(h * n, h * n + n):
            for j in range(count):
                scratch[h, j] += noise[i, j] * noise[i, j]
        for j in range(count):
            scratch[h, j] = constants[h] - scratch[h, j] / 2
            largest[j] = max(largest[j], scratch[h, j])
    # Far above the bound, the observation's rounding drowns the noise and tells nothing.
    for j in range(count):
        sizes[j] = 1 / (1 + (10 * blur * sizes[j]) ** 2)
    for h in range(len(constants)):
        for j in range(count):
            logs[h, j] = max((scratch[h, j] - largest[j]) * sizes[j], math.log(_DOUBT))


@compiled
def _fill_joint(
    posterior: Array,
    likelihoods: np.ndarray,
    owners: np.ndarray,
    success: Array,
    heard: np.ndarray,
    totals: Array,
    joint: Array,
) -> None:
    """Bayes' rule, for the change of state and for the acknowledgement. ``totals`` is zero."""
    for row in range(len(posterior)):
        likelihood = likelihoods[owners[row]]
        if_lost, if_received = max(1 - success[row], _DOUBT), max(success[row], _DOUBT)
        for j in range(len(heard)):
            chance = if_received if heard[j] == _RECEPTION else if_lost if heard[j] else 1.0
            joint[row, j] = posterior[row, j] * likelihood[j] * chance
            totals[j] += joint[row, j]
    for j in range(len(heard)):
        totals[j] = 1 / totals[j]
    for row in range(len(posterior)):
        for j in range(len(heard)):
            joint[row, j] *= totals[j]


class Adaptive(Rule, built_in=True):
    """A value-of-information trigger for a set, which infers the problem that it is in.

    It keeps a posterior probability for each member of the set. It sends when the members' values
    of information (see :class:`ValueOfInformation`), weighted by those probabilities, add up to 1.

    The evidence is how likely each step's change of state is under each member's model, with
    Gaussian noise, and how likely the acknowledgements are under its link. Each member's value uses
    the one price that keeps that member under its bound in the long run. That ignores the
    envelope's decay, so calibrate the rule, as ``evaluation.make_policy("adaptive", ...)`` does.

    The posterior travels in ``state``, so pass on the ``state`` that each ``predict`` returns. A
    set with more than 16 different models is represented by the 16 that differ most.

    Parameters
    ----------
    problem_set : ProblemSet, preset name or path
        The problems that it may be in. The held-out ones play no part.
    prices, send_probs : list, optional
        The arguments of :class:`ValueOfInformation`, with one number for each of
        :attr:`hypotheses`. By default each price is found by a short simulation.
    """

    def __init__(
        self,
        problem_set: presets.ProblemLike,
        *,
        prices: Sequence[float] | None = None,
        send_probs: Sequence[float | None] | None = None,
    ) -> None:
        found = presets.resolve(problem_set)
        if not isinstance(found, ProblemSet):
            raise ValueError(
                "Adaptive needs a ProblemSet, such as 'scalar-set' or ProblemSet.near(problem). "
                "For one problem use the value rule"
            )
        self._set, self._hypotheses = found, hypotheses_of(found)
        count, rules = len(self._hypotheses), []
        for name, given in (("prices", prices), ("send_probs", send_probs)):
            if given is not None and np.shape(np.array(given, object)) != (count,):
                raise ValueError(f"{name} must list one number for each of the {count} hypotheses")
        for place, hypothesis in enumerate(self._hypotheses):
            chance = None if send_probs is None else send_probs[place]
            with files.naming(f"member {hypothesis.member}"):
                price = (
                    settled_price(hypothesis.settled, chance) if prices is None else prices[place]
                )
                rules.append(ValueOfInformation(hypothesis.settled, price, send_prob=chance))
        self._prices = [rule.prices.item() for rule in rules]
        self._send_probs = [rule.send_prob for rule in rules]
        self._forms = np.vstack([form for rule in rules for form in rule.settled_forms])

        maps, self._constants = _whitening([rule.problem for rule in rules])
        self._whitening = np.vstack(list(maps))
        self._blur = float(_ROUNDING * np.linalg.norm(maps, 2, axis=(1, 2)).max()) ** 2
        # The filter has a row for each state of each hypothesis's link.
        transitions, successes, stationaries = zip(
            *(rule.problem.channel.chain() for rule in rules), strict=True
        )
        self._owners = np.repeat(np.arange(count), list(map(len, successes)))
        self._success = np.concatenate(successes)
        priors = np.array([hypothesis.prior for hypothesis in self._hypotheses])[self._owners]
        self._prior = (priors * np.concatenate(stationaries))[:, None]
        self._onward = (1 - _DOUBT) * scipy.linalg.block_diag(*transitions).T + _DOUBT * self._prior

    @property
    def problem(self) -> ProblemSet:
        """The set of problems that the rule was built for."""
        return self._set

    @property
    def hypotheses(self) -> list[int]:
        """The members that stand for the set's different models."""
        return [hypothesis.member for hypothesis in self._hypotheses]

    @property
    def prices(self) -> list[float]:
        """For each hypothesis, the price that its trigger puts on the second moment in the long
        run."""
        return list(self._prices)

    @property
    def send_probs(self) -> list[float]:
        """For each hypothesis, the ``send_prob`` of its :class:`ValueOfInformation`."""
        return list(self._send_probs)

    def _arguments(self) -> dict[str, object]:
        return {"problem_set": self._set, "prices": self._prices, "send_probs": self._send_probs}

    def posterior(self, state: PolicyState) -> Array:
        """The chance of each of :attr:`hypotheses` in a ``state``, with a row for each episode."""
        joint = Memory(*state or (self._prior, None)).posterior
        return joint.T @ (self._owners[:, None] == np.arange(len(self._hypotheses)))

    def _updated(self, batch: np.ndarray, state: PolicyState, episode_start: np.ndarray) -> Memory:
        seen, count, n = split_observation(batch), len(batch), self._set.dimension
        now = unpacked(batch)[0]
        now /= np.maximum(one_if_equal(seen.root_bound), 1e-30)
        if state is None:
            return Memory(self._prior.repeat(count, axis=1), now)
        posterior, last = map(np.asarray, state)
        if last.shape != now.shape:
            raise ValueError(f"state must be that of {count} episodes; got {last.shape[-1]}")
        heard = np.where(seen.inverse_age > 0.75, np.float32(_RECEPTION), seen.dropped)
        moves = np.empty((3 * n, count))
        _fill_moves(last, now, heard, moves)
        logs = np.empty((len(self._constants), count), np.float32)
        noise, work = self._whitening.dot(moves), np.zeros((len(logs) + 2, count))
        _fill_log_likelihoods(noise, self._constants, moves[2 * n :], self._blur, work, logs)
        joint, likelihoods = np.empty_like(posterior), np.exp(logs, out=logs)
        _fill_joint(
            posterior, likelihoods, self._owners, self._success, heard, np.zeros(count), joint
        )
        posterior = self._onward.dot(joint)
        fresh = restarts(episode_start, count)
        if fresh.any():
            posterior[:, fresh] = self._prior
        return Memory(posterior, now)

    def behind_gains(
        self, batch: np.ndarray, scaled: np.ndarray, state: PolicyState, episode_start: np.ndarray
    ) -> Decision:
        """Decide on the observations that calibration has ``scaled``, but update the posterior from
        the unscaled ones."""
        memory, pair = self._updated(batch, state, episode_start), unpacked(scaled)[0]
        pulls = self._forms.dot(pair[len(pair) // 2 :]).reshape(-1, *pair.shape)
        weigh(memory.posterior, pulls, pair, values := np.zeros(len(batch)))
        return values >= 1, memory

    def decide(
        self, observation: np.ndarray, state: PolicyState, episode_start: np.ndarray
    ) -> Decision:
        batch = as_batch(observation, self._set.dimension)
        sends, state = self.behind_gains(batch, batch, state, episode_start)
        return sends, state

    @property
    def lacks_calibration(self) -> bool:
        """True, as the rule needs ``calibrate`` to put it just under the envelope."""
        return True

    def __repr__(self) -> str:
        return f"Adaptive({self._set!r})"
