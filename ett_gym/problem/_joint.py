"""A linear plant and the two ends that were designed for another, as one larger problem.

Its state X holds the plant's x, the filter's s, what waits at the controller, the transmitter's
prediction ξ, and for a cost the last step's input or error. Only ξ has an estimate that matters.
All the parts but x are scaled down so far that ‖X‖² is ‖x‖², so the exact moments apply to it.
"""

from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from ett_gym._support import Array, checks
from ett_gym.channels import Channel
from ett_gym.problem._controller import first_steps
from ett_gym.problem._noise import mixing_matrix
from ett_gym.problem._problem import Problem
from ett_gym.problem._single import Loop
from ett_gym.problem._weights import Weights

_SMALL = 2.0**-40


class Plant(NamedTuple):
    """x′ = A x + Q u + v and y = C x + w. The roots turn unit draws into v and w."""

    state_matrix: Array
    input_matrix: Array
    output_matrix: Array
    noise_root: Array
    sensor_root: Array
    channel: Channel

    @classmethod
    def of(cls, loop: Loop) -> Self:
        n, sensor = loop.dimension, loop.sensor
        outputs = np.eye(n) if sensor is None else sensor.output_matrix
        root = np.zeros((n, 0)) if sensor is None else mixing_matrix(sensor.noise_cov)
        noise = mixing_matrix(loop.noise_cov)
        return cls(loop.state_matrix, loop.input_matrix, outputs, noise, root, loop.channel)


class Design(NamedTuple):
    """The two ends, in the user's coordinates. Below, x̂ is the estimate behind a step's input."""

    gain: Array
    estimate_map: Array
    filter_maps: tuple[Array, Array, Array]
    """s′ from s, from u and from y′."""
    ahead: Array
    """A^d, by which s enters ξ."""
    input_effects: list[Array]
    """By which each of the d inputs that are fixed already enters it."""
    first_estimates: Array
    """x̂_0 … x̂_{d−1}, as rows."""
    first_prediction: Array
    """ξ_0."""
    first_error: Array
    """Turns unit draws into what the filter does not know of x_0. It has no columns without one."""

    @classmethod
    def of(cls, loop: Loop, q: Array, feedback: Array) -> Self:
        """With this input matrix and gain, which in estimation are not the loop's own."""
        a, n, delay = loop.state_matrix, loop.dimension, loop.delay
        gain, first_error = np.eye(n), np.zeros((n, 0))
        if loop.kalman_gain is not None:
            gain, reduction = loop.kalman_gain, loop.simulated.reduction
            first_error = reduction.inverse_root @ reduction.filter_root
        kept = np.eye(n) - gain @ Plant.of(loop).output_matrix
        powers = [np.linalg.matrix_power(a, steps) for steps in range(delay + 1)]
        closed_loop = a + q @ feedback
        model = closed_loop if loop.predicts else loop.estimate_map
        unheard = np.block([[model, 0 * model], [closed_loop - model, a]])
        means, estimates = first_steps(unheard, loop.initial_state, delay)
        effects = [power @ q for power in reversed(powers[:-1])]
        filter_maps = kept @ a, kept @ q, gain
        return cls(
            feedback,
            model,
            filter_maps,
            powers[-1],
            effects,
            estimates[:-1],
            means[-1],
            first_error,
        )


class Joint(Problem):
    """Its closed loop may be unstable, and its ``start`` may have a column for each random part."""

    _must_be_stable = False
    designed: Problem
    """The problem whose envelope it has."""
    places: dict[str, slice]
    """The rows of each part of X. Parts that are equal share theirs."""
    scales: Array
    """From those parts in the user's units to X."""
    kept_of_an_estimate: Array
    """What waits at the controller: the input, or in estimation the estimate itself."""
    _spread: Array

    @property
    def start(self) -> Array:
        if not self._spread.size:
            return self.initial_state
        return np.column_stack([self.initial_state, self._spread])

    def envelope(self, k: ArrayLike) -> Array:
        return self.designed.envelope(k)

    @property
    def settling_time(self) -> int:
        return self.designed.settling_time

    def replace(self, **changes: Any) -> "Joint":
        twin = super().replace(**changes)
        assert isinstance(twin, Joint)
        vars(twin).update(vars(self) | vars(twin))
        return twin

    def weights(self, state_cost: Array, output_cost: Array) -> Weights:
        form = np.zeros_like(self.scales)
        for name, cost in (("x", state_cost), ("output", output_cost)):
            rows = self.places[name]
            back = np.linalg.inv(self.scales[rows, rows])
            form[rows, rows] = back.T @ cost @ back
        return Weights(form, 0 * form, 0 * form)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Joint):
            return False
        is_alike = self.designed == other.designed and np.array_equal(self.start, other.start)
        return is_alike and super().__eq__(other)

    __hash__ = Problem.__hash__


def _places(sizes: dict[str, int]) -> dict[str, slice]:
    ends = np.cumsum([0, *sizes.values()]).tolist()
    places = {name: slice(*ends[i : i + 2]) for i, name in enumerate(sizes) if sizes[name]}
    places.setdefault("s", places["x"])
    places.setdefault("prediction", places["s"])
    return places


def _scales(problem: Problem, places: dict[str, slice], size: int, plant: Plant) -> Array:
    """An input is measured by how far it moves the state, so that it is small in any units."""
    root = problem.reduction.root
    unit = 2.0 ** np.floor(np.log2(min(np.abs(root @ plant.input_matrix).max(initial=0) or 1, 1)))
    scales = _SMALL * unit * np.eye(size)
    for name in ("prediction", "s"):
        scales[places[name], places[name]] = _SMALL * root
    scales[places["x"], places["x"]] = root
    return scales


def joint_of(
    problem: Problem, design: Design, plant: Plant, has_output: bool, is_estimation: bool
) -> Joint | None:
    """None if it would be too large for exact moments."""
    n, delay = problem.dimension, problem.delay
    # What waits is `kept` times the estimate, and the input is `to_input` times that.
    kept, to_input = design.gain, np.eye(len(design.gain))
    if is_estimation:
        kept, to_input = np.eye(n), design.gain
    has_filter = problem.sensor is not None or plant.sensor_root.size > 0
    sizes = {"x": n, "s": n * has_filter, "waiting": delay * len(kept)}
    sizes |= {"prediction": n * (delay > 0), "output": len(kept) * has_output}
    places, size = _places(sizes), sum(sizes.values())
    if size > checks.MAX_DIMENSION:
        return None

    # Each quantity below is its matrix on (X, the estimate ξ̂⁺, the unit draws of v and of w).
    sources = np.eye(size + 2 * n + plant.sensor_root.shape[1])
    estimate, v, w = np.split(sources[size:], [n, 2 * n])
    x, s = sources[places["x"]], sources[places["s"]]
    waiting = np.split(sources[places["waiting"]], delay) if delay else []
    applied, *waiting = *waiting, kept @ estimate
    u = to_input @ applied
    following = {"x": plant.state_matrix @ x + plant.input_matrix @ u + plant.noise_root @ v}
    y = plant.output_matrix @ following["x"] + plant.sensor_root @ w
    following["s"] = sum(map(np.matmul, design.filter_maps, (s, u, y)), 0 * s)
    following["waiting"] = np.vstack([sources[:0], *waiting])
    fixed = (
        effect @ to_input @ each for effect, each in zip(design.input_effects, waiting, strict=True)
    )
    following["prediction"] = sum(fixed, design.ahead @ following["s"])
    following["output"] = x - applied if is_estimation else u

    scales = _scales(problem, places, size, plant)
    back, predicted = np.linalg.inv(scales), places["prediction"]
    step = scales @ np.vstack([following[name] for name in sizes if sizes[name]])
    on_the_state, on_the_estimate, noise = np.split(step, [size, size + n], axis=1)
    model = np.zeros((size, size))
    model[predicted, predicted] = design.estimate_map
    firsts = {"x": problem.initial_state, "s": problem.initial_state}
    firsts |= {"waiting": (design.first_estimates @ kept.T).ravel()}
    firsts |= {"prediction": design.first_prediction, "output": np.zeros(len(kept))}
    start = scales @ np.concatenate([firsts[name] for name in sizes if sizes[name]])
    joint = Joint(
        on_the_state @ back,
        on_the_estimate,
        back[predicted],
        noise @ noise.T,
        start,
        problem.rate,
        problem.bound,
        plant.channel,
        between_packets=scales @ model @ back,
    )
    spread = scales[:, places["x"]] @ design.first_error
    vars(joint).update(
        designed=problem, places=places, scales=scales, kept_of_an_estimate=kept, _spread=spread
    )
    return joint
