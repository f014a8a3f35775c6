"""A cost that no trigger can beat, in any dimension: an information relaxation.

The sensor is allowed to foresee the noise, and is charged a penalty with mean zero for that (Brown,
Smith and Sun, 2010). Its best policy is then a backward pass along each path of errors on which no
packet arrives. docs/proofs.md has the argument, and the credit for a path that is cut short.

A *gain* is a trial value of the long-run cost of the errors and the packets.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy

from ett_gym._support import Array, compiled, estimates
from ett_gym.decisions._error_model import ErrorModel, form_values
from ett_gym.decisions._penalty import Guess
from ett_gym.moments import ALWAYS, dying_steps, schedule_cost
from ett_gym.problem import CostProblem

_RISK = 0.001
"""The chance that the bound's own sampling error puts it too high."""
_WORK, _FITTING_WORK = 600_000, 60_000
"""The steps of all the paths together, for the bound and in each round of fitting."""
_FITTING_ROUNDS = 4
_FEWEST_PATHS, _MOST_PATHS, _LONGEST_PATH = 100, 10_000, 40_000
_NEGLIGIBLE = 2e-3
"""A path ends once all that is still at stake is this share of its cycle's cost."""
_TOO_LARGE = 1e100


def why_no_bound(problem: CostProblem) -> str | None:
    """What keeps a lower bound on the cost from being known, if anything."""
    if not problem.channel.is_exact:
        return "the link is a trace, whose losses follow no law"
    reason = problem.why_not_errors_alone
    if reason:
        return f"{reason}, so the cost depends on more than the error"
    if not math.isfinite(schedule_cost(problem, ALWAYS)):
        return "not even always transmitting is known to have a finite cost"
    return None


class _Paths(NamedTuple):
    """The steps of some paths as rows, in the order of time. The first rows begin the paths."""

    paths: int
    means: Array
    """Of each error, given the last step."""
    errors: Array
    following: np.ndarray
    """The row of the path's next step, or −1 at its end."""
    chances: Array
    """That the guiding rule's cycle has lasted until that step."""


def _forgetting_steps(model: ErrorModel) -> int:
    return dying_steps(model.radius**2) if model.is_stable else _LONGEST_PATH


def _draw_paths(
    model: ErrorModel,
    guess: Guess,
    rng: np.random.Generator,
    count: int,
    gain: float,
    credit: float,
    longest: int,
) -> _Paths:
    """Each path goes on until it hardly matters what its end is worth.

    The foreseeing sensor would gladly reach the end, to collect its ``credit``. Each large error on
    the way takes from that stake: either the cost of a silence, or the share that a packet ends.
    """
    error, stake, length = np.zeros((count, model.n)), np.full(count, credit), np.zeros(count)
    chance = np.tile(model.stationary, (count, 1))
    either, rows = model.delivered + model.lost, 0
    steps: list[tuple[Array, Array, np.ndarray, Array]] = []
    worth = gain + min(model.price, gain * _forgetting_steps(model))  # Of a cycle that goes on.
    while len(error):
        mean = error @ model.plant.T
        error = mean + model.noises(rng, len(mean))
        alive, scores = chance.sum(axis=1), guess.scores(error)
        sends = scores >= 1
        chance = np.where(sends[:, None], chance @ model.lost, chance @ either)
        silences = form_values(model.silence, error) @ model.stationary
        regrets = silences * (1 - 1 / np.maximum(scores, 1.0))
        stake = np.maximum(stake - regrets, model.loss * stake)
        length = length + alive

        left = stake + (chance * (worth + form_values(model.always, error))).sum(axis=1)
        goes_on = (left > _NEGLIGIBLE * gain * length) & (silences < _TOO_LARGE)
        goes_on &= len(steps) + 1 < longest
        rows += len(error)
        steps.append((mean, error, np.where(goes_on, rows + goes_on.cumsum() - 1, -1), alive))
        if not goes_on.all():
            error, stake, length, chance = (a[goes_on] for a in (error, stake, length, chance))
    return _Paths(count, *map(np.concatenate, zip(*steps, strict=True)))


@compiled
def _fill_rests(
    steps: tuple[np.ndarray, Array, Array],
    link: tuple[Array, Array, Array, Array],
    price: float,
    gain: float,
    rests: Array,
) -> None:
    """Go backwards along the paths. The rows of their ends are filled already."""
    following, silences, penalties = steps
    delivered, lost, noise_costs, after = link
    for row in range(len(rests) - 1, -1, -1):
        next_row = following[row]
        if next_row < 0:
            continue
        for s in range(len(after)):
            silent, sending = silences[row, s] - gain, price - gain
            for t in range(len(after)):
                later = noise_costs[t] + rests[next_row, t] - penalties[next_row, t]
                silent += (delivered[s, t] + lost[s, t]) * later
                sending += delivered[s, t] * after[t] + lost[s, t] * later
            rests[row, s] = min(silent, sending)


class _Relaxed:
    """The foreseeing sensor's problem on some paths."""

    def __init__(
        self, model: ErrorModel, paths: _Paths, penalties: Array, ends: Array, after: Array
    ) -> None:
        """``ends`` are the rests at the paths' ends. ``after`` is the value of a reception in each
        state of the link, of which the least is 0."""
        self._model, self._count, self.after = model, paths.paths, after.copy()
        self._steps = paths.following, form_values(model.silence, paths.errors), penalties
        self.rests = np.empty_like(penalties)
        self.rests[paths.following < 0] = ends

    def surpluses(self, gain: float) -> Array:
        """By path and state of the link: the cycle's least cost − gain × length, less ``after``."""
        model, firsts = self._model, slice(self._count)
        link = model.delivered, model.lost, model.noise_costs, self.after
        _fill_rests(self._steps, link, model.price, gain, self.rests)
        return model.noise_costs + self.rests[firsts] - self._steps[2][firsts] - self.after

    def balance(self, gain: float) -> None:
        """Set ``after`` so that the cycles from all states of the link have the same surplus."""
        for _ in range(1 if len(self.after) == 1 else 12):
            self.after += 0.7 * self.surpluses(gain).mean(axis=0)
            self.after -= self.after.min()

    def least_gain(self, highest: float) -> float:
        """The gain up to which every state's mean surplus is surely above zero."""
        reach = estimates.student_quantile(self._count, _RISK) / math.sqrt(self._count)

        def least_surplus(gain: float) -> float:
            each = self.surpluses(gain)
            return float((each.mean(axis=0) - reach * each.std(axis=0, ddof=1)).min())

        if least_surplus(highest) >= 0:
            return highest
        if not least_surplus(0.0) > 0:
            return 0.0
        return float(scipy.optimize.brentq(least_surplus, 0.0, highest, xtol=1e-5 * highest))


def _most_to_gain(model: ErrorModel, rng: np.random.Generator, gain: float, longest: int) -> float:
    """A bound G on what the rest of a cycle can gain from any error, or inf if none is found.

    Let S be the cost of m silent steps from no error. By Anderson's inequality no other start makes
    that smaller, so G may be the root of E min(G, S) = gain × m. It is doubled for sampling error.
    """
    least, error, totals = math.inf, np.zeros((256, model.n)), np.zeros(256)
    for length in range(1, longest + 1):
        error = error @ model.plant.T + model.noises(rng, len(error))
        totals += form_values(model.weight[None], error)[:, 0]
        needed = gain * length
        if 2 * needed > least:
            break
        if length.bit_count() == 1 and np.median(totals) > 1.25 * needed:
            ordered = np.sort(totals)
            capped = (ordered.cumsum() + ordered * np.arange(len(ordered))[::-1]) / len(ordered)
            least = min(least, 2 * ordered[capped.searchsorted(needed)])
    return least


def _credits(model: ErrorModel, errors: Array, most: float) -> Array:
    """The most that a cycle can still gain from each error. A stable plant soon forgets that error,
    so the gain is then at most the sum over k of ‖Aᵏe‖·√(the cost of silence), in the norm of Γ."""
    if not model.is_stable:
        return np.full(len(errors), most)
    fading = max(model.radius, 0.1)
    silent_cost = np.vdot(model.discounted(1.0), model.noise)
    echoes = form_values(model.discounted(1 / fading)[None], errors)[:, 0] / (1 - fading)
    return np.minimum(np.sqrt(silent_cost * echoes), most)


def _affordable(model: ErrorModel, work: int, steps_per_path: float) -> int:
    paths = work * min(1.0, 8 / model.n) / steps_per_path
    return int(np.clip(paths, _FEWEST_PATHS, _MOST_PATHS))


def relaxation_bound(
    problem: CostProblem, score: Array, level: float, rule_cost: float, rng: np.random.Generator
) -> float:
    """A lower confidence limit on the least total cost. ``why_no_bound`` must be None.

    A good rule guides the penalty: it sends where eᵀ·score·e ≥ ``level``, with e in the frame of
    the exact moments, and costs about ``rule_cost``. A poor one only makes the bound loose.
    """
    floor = schedule_cost(problem, ALWAYS)  # No trigger has a lower control cost.
    if not (problem.price and level > 0 and rule_cost > floor):
        return floor
    model = ErrorModel(problem)
    guess, gain = Guess(model, score, level), rule_cost - model.constant
    forgetting = _forgetting_steps(model)

    # Each round fits the guess to the values that the last guess gives. No proof rests on these.
    count, after = _FEWEST_PATHS, np.zeros(len(model.lost))
    for _ in range(_FITTING_ROUNDS):
        paths = _draw_paths(model, guess, rng, count, gain, 0.0, min(10 * forgetting, 10_000))
        penalties = guess.penalties(paths.means, paths.errors, rng)
        ends = guess(paths.errors[paths.following < 0])
        fitting = _Relaxed(model, paths, penalties, ends, after)
        fitting.balance(gain)
        guess.fit(paths.errors, fitting.rests, paths.chances + 1e-4)
        steps_per_path, after = len(paths.errors) / count, fitting.after
        count = _affordable(model, _FITTING_WORK, steps_per_path)

    most = _most_to_gain(model, rng, gain, min(4 * forgetting, _LONGEST_PATH))
    credits = _credits(model, paths.errors, most)
    if not np.isfinite(credits).all():
        return floor
    credit, steps_per_path = float(np.quantile(credits, 0.999)), 3 * steps_per_path
    going_on = paths.chances[paths.following < 0].mean()
    if going_on > 0.1:
        # The cycles outlasted those paths. These end with theirs, or once the credit is small.
        cycles = steps_per_path / (1e-9 - math.log(going_on))
        steps_per_path = min(cycles, credit / (_NEGLIGIBLE * gain), _LONGEST_PATH) + 1
    count = _affordable(model, _WORK, steps_per_path)
    paths = _draw_paths(model, guess, rng, count, gain, credit, _LONGEST_PATH)
    last = paths.errors[paths.following < 0]
    ends = -_credits(model, last, most)[:, None] - form_values(model.always, last)
    relaxed = _Relaxed(model, paths, guess.penalties(paths.means, paths.errors, rng), ends, after)
    return max(model.constant + relaxed.least_gain(gain), floor)
