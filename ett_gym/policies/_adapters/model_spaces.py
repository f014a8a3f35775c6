"""What a Stable-Baselines3 model's spaces and wrappers tell of the task that it was built for."""

from typing import Any

import numpy as np

from ett_gym._agents import models, training_wrappers
from ett_gym.simulation import (
    dimensions_in,
    in_usual_units,
    looks_raw,
    observation_limits,
    own_part,
    width_of,
)


def takes(model: Any, limits: tuple[np.ndarray, np.ndarray]) -> bool:
    space = model.observation_space
    return hasattr(space, "low") and np.array_equal(in_usual_units(space.low, space.high), limits)


def model_loops(model: Any) -> list[int]:
    """The number of states of each loop whose observations a Stable-Baselines3 model takes.

    The length alone does not tell: two stacked frames of one state are as long as one of four.
    """
    space = model.observation_space
    low = space.low if hasattr(space, "low") and space.low.ndim == 1 else []
    dimensions = dimensions_in(np.asarray(low))
    choices = np.max(getattr(model.action_space, "nvec", getattr(model.action_space, "n", 0)))
    is_ours = dimensions and takes(model, observation_limits(*dimensions))
    if not is_ours or (len(dimensions) > 1 and choices != len(dimensions) + 1):
        raise ValueError(
            "the model must take the observations of an ett-gym environment as they are, or "
            f"to be scored, through VecFrameStack; got the space {space}. If another wrapper "
            "stacked, rescaled or changed them, give evaluate a "
            "policy that does the same before it calls the model."
        )
    return dimensions


def described(dimensions: list[int], slots: int) -> str:
    if len(dimensions) == slots == 1:
        return f"dimension {dimensions[0]}"
    sizes = ", ".join(map(str, dimensions[:1] if len(set(dimensions)) == 1 else dimensions))
    return f"a link of {len(dimensions)} loop(s) of dimension {sizes} on {slots} slot(s)"


def model_slots(model: Any) -> int:
    return int(np.prod(model.action_space.shape or 1))


def model_dimension(model: Any) -> int:
    """The n of a Stable-Baselines3 model for one loop."""
    dimensions, slots = model_loops(model), model_slots(model)
    if len(dimensions) > 1 or slots > 1:
        raise ValueError(
            f"this model schedules {described(dimensions, slots)}, and a policy file holds one "
            "loop's network. Give the model to evaluate as it is, or train a scheduler that can "
            "be saved with `ett-gym train`."
        )
    return dimensions[0]


def observation_statistics(model: Any, normalize: models.Statistics = None) -> Any:
    """The ``VecNormalize`` that scales the model's inputs, or None if it takes them raw."""
    training_wrappers.check_actions(model, normalize)
    low = np.ravel(getattr(getattr(model, "observation_space", None), "low", ()))
    contends = [len(low)] == [width_of(n, contends=True) for n in dimensions_in(low)]
    return models.observation_statistics(
        model, normalize, lambda seen: looks_raw(own_part(seen) if contends else seen)
    )
