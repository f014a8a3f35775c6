"""A design on the loop as it really is.

The problem gives all that was designed: the gain, the filter, the predictor, the delay, the start
and the objective. The truth gives the plant, its noise, the sensor's matrices and the link.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ett_gym._objectives import Objective
from ett_gym._support import Array, checks
from ett_gym.channels import Channel
from ett_gym.problem._cost import CostProblem
from ett_gym.problem._joint import Design, Joint, Plant, joint_of
from ett_gym.problem._lookup import ProblemLike, Task, resolve
from ett_gym.problem._problem import Problem
from ett_gym.problem._single import Loop
from ett_gym.problem._task import OneLoop
from ett_gym.problem._typical import Typical
from ett_gym.problem._weights import Weights

PlantFunction: TypeAlias = Callable[[Array, Array, np.random.Generator], ArrayLike]
"""From rows of x and of u, and a generator for the noise, to the rows of the next x."""
TruthLike: TypeAlias = ProblemLike | PlantFunction


@dataclasses.dataclass(frozen=True, eq=False)
class TrueLoop(OneLoop):
    """It answers what scoring asks of a loop. With a ``function``, ``real`` is the problem."""

    problem: Loop
    real: Loop
    function: PlantFunction | None = None
    costs: tuple[Array, Array] | None = None
    """The weights Q and R of a control cost that is wanted beside an envelope."""

    why_not_errors_alone = "the plant is not the model"

    @property
    def objective(self) -> Objective:
        return self.problem.objective

    @property
    def dimension(self) -> int:
        return self.problem.dimension

    @property
    def channel(self) -> Channel:
        return self.real.channel

    @property
    def noise(self) -> str:
        return self.real.noise

    @property
    def delay(self) -> int:
        return self.problem.delay

    @property
    def predicts(self) -> bool:
        """Whether a reception leaves no error that could grow, which needs the right plant."""
        return self.problem.predicts and self._has_the_plant_s_matrices

    @property
    def price(self) -> float:
        return getattr(self.problem, "price", 0.0)

    @property
    def typical(self) -> Typical:
        assert isinstance(self.problem, CostProblem)
        return self.problem.typical

    @property
    def is_estimation(self) -> bool:
        return not len(self.problem.gain)

    @functools.cached_property
    def _has_the_plant_s_matrices(self) -> bool:
        ours, theirs = Plant.of(self.problem), Plant.of(self.real)
        names = "state_matrix", "input_matrix", "output_matrix"
        are_equal = all(np.array_equal(getattr(ours, n), getattr(theirs, n)) for n in names)
        return are_equal and self.function is None

    @functools.cached_property
    def equations(self) -> tuple[Design, Plant]:
        """In estimation an unstable process would soon drown its error in rounding. So there an
        input takes the estimate off the state, in the directions in which that changes nothing."""
        problem, plant = self.problem, Plant.of(self.real)
        if not self.is_estimation:
            return Design.of(problem, problem.input_matrix, problem.gain), plant
        identity = np.eye(problem.dimension)
        free = 0 * identity if self.function else _rightly_modelled(Plant.of(problem), plant)
        design = Design.of(problem, identity, -problem.state_matrix @ free)
        return design, plant._replace(input_matrix=identity)

    @functools.cached_property
    def as_a_problem(self) -> Loop | None:
        """The same loop as an ordinary problem, if the design would be the same for that."""
        problem, real = self.problem, self.real
        if not self._has_the_plant_s_matrices or real.sensor != problem.sensor:
            return None
        if problem.sensor is not None and not np.array_equal(real.noise_cov, problem.noise_cov):
            return None  # The filter was designed for another noise.
        return problem.replace(noise_cov=real.noise_cov, noise=real.noise, channel=real.channel)

    @functools.cached_property
    def joint(self) -> Joint | None:
        """The plant and both ends as one linear problem. None if it is a function, or too large."""
        if self.function is not None:
            return None
        has_output = self.costs is not None or isinstance(self.problem, CostProblem)
        return joint_of(self.problem.simulated, *self.equations, has_output, self.is_estimation)

    @property
    def simulated(self) -> Problem:
        """Without a linear model, the problem's own is the best guess at how long things take."""
        return self.joint or self.problem.simulated

    @functools.cached_property
    def weights(self) -> Weights:
        """The cost in the terms of the ``joint`` problem."""
        assert self.joint is not None
        problem = self.problem
        if not isinstance(problem, CostProblem):
            assert self.costs is not None
            return self.joint.weights(*self.costs)
        if problem.state_cost is None or problem.input_cost is None:
            return self.joint.weights(0 * problem.weights.error, problem.weights.error)
        return self.joint.weights(problem.state_cost, problem.input_cost)

    @property
    def summary(self) -> str:
        """How it differs from the problem, in a few words."""
        if self.function is not None:
            return f"the function {getattr(self.function, '__name__', checks.shown(self.function))}"
        names = "state_matrix", "input_matrix", "noise_cov", "noise", "sensor", "channel"
        ours, theirs = self.problem.to_dict(), self.real.to_dict()
        differing = [name for name in names if ours.get(name) != theirs.get(name)]
        if not differing:
            return "the problem itself"
        return f"a loop with another {' and '.join(differing)}"


def _rightly_modelled(model: Plant, plant: Plant) -> Array:
    """The projection on the states that the two move and measure alike, now and ever after."""
    import scipy.linalg

    a = model.state_matrix
    gaps = np.vstack([plant.state_matrix - a, plant.output_matrix - model.output_matrix])
    if not gaps.any():
        return np.eye(len(a))
    wrong = scipy.linalg.orth(gaps.T, 1e-13)
    for _ in a:
        wrong = scipy.linalg.orth(np.hstack([wrong, a.T @ wrong]), 1e-13)
    return np.eye(len(a)) - wrong @ wrong.T


def _require_fit(problem: Loop, real: Loop) -> None:
    ours, theirs = Plant.of(problem), Plant.of(real)
    sizes = {
        "states": (problem.dimension, real.dimension),
        "measured outputs": (len(ours.output_matrix), len(theirs.output_matrix)),
    }
    if len(problem.gain):  # In estimation the truth's inputs stay at zero.
        sizes["inputs"] = len(problem.gain), len(real.gain)
    for what, (needed, given) in sizes.items():
        if needed != given:
            raise ValueError(f"truth must have the problem's {needed} {what}; got {given}")
    if real.delay != problem.delay:
        raise ValueError(
            f"truth must have the problem's delay of {problem.delay}, which both ends count on; "
            f"got {real.delay}. To try packets that come late, run loop.Transmitter and "
            "loop.Controller"
        )


def true_loop(task: Task, truth: TruthLike | TrueLoop) -> TrueLoop:
    if isinstance(truth, TrueLoop):
        return truth
    if not isinstance(task, Problem | CostProblem):
        raise ValueError("truth is for a single loop, and not for a link or a set")
    if callable(truth):
        return TrueLoop(task, task, truth)
    real = resolve(truth)
    if not isinstance(real, Problem | CostProblem):
        raise ValueError("truth must be a single loop, or a function (x, u, rng)")
    _require_fit(task, real)
    if not len(task.gain) and len(real.gain):
        names = "noise_cov", "channel", "noise", "sensor", "delay"
        real = CostProblem(real.state_matrix, **{name: getattr(real, name) for name in names})
    return TrueLoop(task, real)
