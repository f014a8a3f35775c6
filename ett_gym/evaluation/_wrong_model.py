"""The two ways to score with a wrong model: ``truth``, and the older ``model``."""

import warnings
from typing import Any

import numpy as np

from ett_gym import presets
from ett_gym.evaluation._user_code import imported, names_code
from ett_gym.problem import Loop, Task, TrueLoop, TruthLike, any_loops_in, system_of


def named_truth(truth: TruthLike) -> TruthLike:
    """With ``file.py:name`` as the function or the problem that it names."""
    return imported(truth) if isinstance(truth, str) and names_code(truth) else truth


def about_the_truth(truth: TrueLoop) -> str:
    basis = "Schedules are exact, and the other rows rest on a simulation"
    if truth.function is not None:
        basis = "Every row rests on the plain mean of a simulation"
    return (
        f"All was designed for the problem, and scored on the truth: {truth.summary}. {basis}. No "
        "proof or lower bound covers it."
    )


def checked_model(
    problem: Task, model: presets.ProblemLike | None, truth: TruthLike | None = None
) -> Task:
    if model is not None and truth is not None:
        raise ValueError("give model or truth; got both. With truth, the problem is the model")
    believed = problem if model is None else presets.resolve(model)
    if believed.objective is not problem.objective:
        raise ValueError("model and problem must both be cost problems, or both have an envelope")
    needed = system_of(problem).outline
    given = system_of(believed).outline
    if given != needed:
        raise ValueError(f"model must have the problem's dimension, {needed}; got {given}")
    return believed


def _designed_parts(loop: Loop) -> dict[str, tuple[Any, ...]]:
    plant = loop.state_matrix, loop.input_matrix
    sensor = loop.sensor and (loop.kalman_gain, loop.sensor.output_matrix, *plant)
    predictor = loop.estimate_map, loop.delay, *(plant if loop.delay else ())
    return {"gain": (loop.gain,), "filter": sensor or (), "predictor": predictor}


def warn_of_what_a_model_leaves_out(problem: Task, believed: Task) -> str | None:
    """Returns the warning too. There is none if the model changes nothing but the trigger."""
    left_out = {}
    for ours, theirs in zip(any_loops_in(problem), any_loops_in(believed), strict=False):
        parts = _designed_parts(ours)
        others = _designed_parts(theirs)
        for name, values in parts.items():
            if len(values) != len(others[name]) or not all(
                map(np.array_equal, values, others[name])
            ):
                left_out[name] = True
    if not left_out:
        return None
    message = (
        f"model= gives the wrong model to the trigger alone. The true one still went into the "
        f"{' and the '.join(left_out)}, so these scores can be far better than the real loop's. To "
        "design all of it for the model, give that as the problem, and the real loop as truth= "
        "(--truth)."
    )
    warnings.warn(message, stacklevel=3)
    return message
