"""From a Stable-Baselines3 model to a policy that runs in NumPy."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Literal

from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.vec_env import VecNormalize

from ett_gym._files import files
from ett_gym.policies import Network, converted, why_misnamed


def export(
    model: BaseAlgorithm | BasePolicy,
    path: files.PathLike | None = None,
    *,
    normalize: VecNormalize | Literal[False] | None = None,
    metadata: Mapping[str, Any] | None = None,
) -> Network:
    """Convert a model to a policy with the same deterministic actions, and save it to ``path``.

    Parameters
    ----------
    model : PPO, A2C, DQN, SAC or TD3
        With ``MlpPolicy``, ReLU or tanh, and the default extractor or :class:`TriggerFeatures`.
    path : path, optional
        Where to write the NumPy archive that ``policies.load`` reads, usually named ``*.npz``.
        The name of another format, such as ``*.onnx`` or ``*.pt``, is refused.
    normalize : VecNormalize or False, optional
        The wrapper that the model was trained behind, if it is no longer attached to the model.
        The policy keeps its statistics, and so takes raw observations. A model that shows signs
        of such a wrapper is refused without it; ``False`` says that its inputs were raw.
    metadata : mapping, optional
        Notes to store with the policy.

    Returns
    -------
    Network
    """
    if path is not None and (other := why_misnamed(path)):
        raise ValueError(other)
    network = converted(model, normalize, metadata)
    if path is not None:
        network.save(path)
    return network
