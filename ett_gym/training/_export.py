"""From a Stable-Baselines3 model to a policy that runs in NumPy."""

from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.torch_layers import FlattenExtractor
from stable_baselines3.common.vec_env import VecNormalize
from stable_baselines3.dqn.policies import DQNPolicy

from ett_gym._files import files
from ett_gym.policies import Network, model_dimension, observation_statistics
from ett_gym.training._features import TriggerFeatures

_ACTIVATIONS = {torch.nn.ReLU: "relu", torch.nn.Tanh: "tanh"}


def _acting_parts(policy: Any) -> tuple[Any, list[Any]]:
    if type(policy) is ActorCriticPolicy:
        return policy.pi_features_extractor, [*policy.mlp_extractor.policy_net, policy.action_net]
    if type(policy) is DQNPolicy:
        return policy.q_net.features_extractor, list(policy.q_net.q_net)
    raise ValueError(
        f"export needs a PPO, A2C or DQN model with MlpPolicy; got {type(policy).__name__}. "
        "evaluate takes any model as it is."
    )


def export(
    model: Any,
    path: files.PathLike | None = None,
    *,
    normalize: VecNormalize | Literal[False] | None = None,
    metadata: Mapping[str, Any] | None = None,
) -> Network:
    """Convert a model to a policy with the same deterministic actions, and save it to ``path``.

    Parameters
    ----------
    model : PPO, A2C or DQN
        With ``MlpPolicy``, ReLU or tanh, and the default extractor or :class:`TriggerFeatures`.
    path : path, optional
        Where to write the file that ``policies.load`` reads.
    normalize : VecNormalize or False, optional
        The wrapper that the model was trained behind, if it is no longer attached to the model.
        The policy keeps its statistics, and so takes raw observations. A model that shows signs
        of such a wrapper is refused without it; ``False`` says that its inputs were raw.
    metadata : mapping, optional
        Notes to store with the policy.
    """
    extractor, modules = _acting_parts(getattr(model, "policy", model))
    if isinstance(model.action_space, spaces.Discrete | spaces.MultiDiscrete):
        dimension = model_dimension(model)
    if model.action_space != spaces.Discrete(2):
        raise ValueError(
            "export needs a model of an ett-gym environment; got the spaces "
            f"{model.observation_space} and {model.action_space}"
        )
    if type(extractor) not in (FlattenExtractor, TriggerFeatures):
        raise ValueError(
            f"export needs the default extractor or TriggerFeatures; got {type(extractor).__name__}"
        )
    activation = _ACTIVATIONS.get(type(modules[1])) if len(modules) > 1 else "relu"
    if activation is None:
        raise ValueError(f"export needs ReLU or Tanh layers; got {type(modules[1]).__name__}")

    tensors = extractor.arrays() if isinstance(extractor, TriggerFeatures) else {}
    for index, layer in enumerate(modules[::2]):
        tensors |= {f"weight_{index}": layer.weight, f"bias_{index}": layer.bias}
    arrays = {name: tensor.detach().cpu().numpy() for name, tensor in tensors.items()}
    if (wrapper := observation_statistics(model, normalize)) is not None:
        moments = wrapper.obs_rms
        arrays["mean"], arrays["scale"] = moments.mean, np.sqrt(moments.var + wrapper.epsilon)
        arrays["clip"] = np.array(min(wrapper.clip_obs, 1e30))
    network = Network(dimension, activation, arrays, metadata)
    if path is not None:
        network.save(path)
    return network
