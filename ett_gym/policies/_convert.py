"""From a Stable-Baselines3 model to a network that runs in NumPy, without importing either."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ett_gym.policies._adapt import is_stock_model, model_dimension, observation_statistics
from ett_gym.policies._base import foreign_parts
from ett_gym.policies._network import Network

_ACTOR_CRITIC = "stable_baselines3.common.policies.ActorCriticPolicy"
_DQN = "stable_baselines3.dqn.policies.DQNPolicy"
_FLATTEN = "stable_baselines3.common.torch_layers.FlattenExtractor"
_TRIGGER_FEATURES = "ett_gym.training.TriggerFeatures"
_ACTIVATIONS = {
    "torch.nn.modules.activation.ReLU": "relu",
    "torch.nn.modules.activation.Tanh": "tanh",
}


def _class_of(value: object) -> str:
    return f"{type(value).__module__}.{type(value).__name__}"


def _acting_parts(policy: Any) -> tuple[Any, list[Any]]:
    if _class_of(policy) == _ACTOR_CRITIC:
        return policy.pi_features_extractor, [*policy.mlp_extractor.policy_net, policy.action_net]
    if _class_of(policy) == _DQN:
        return policy.q_net.features_extractor, list(policy.q_net.q_net)
    raise ValueError(
        f"export needs a PPO, A2C or DQN model with MlpPolicy; got {type(policy).__name__}. "
        "evaluate takes any model as it is."
    )


def converted(
    model: Any, normalize: Any = None, metadata: Mapping[str, Any] | None = None
) -> Network:
    """A network with the model's deterministic actions. ``ValueError`` says why there is none."""
    extractor, modules = _acting_parts(getattr(model, "policy", model))
    actions = model.action_space
    if type(actions).__name__ in ("Discrete", "MultiDiscrete"):
        dimension = model_dimension(model)
    if type(actions).__name__ != "Discrete" or (actions.start, actions.n) != (0, 2):
        raise ValueError(
            "export needs a model of an ett-gym environment; got the spaces "
            f"{model.observation_space} and {actions}"
        )
    if _class_of(extractor) not in (_FLATTEN, _TRIGGER_FEATURES):
        raise ValueError(
            f"export needs the default extractor or TriggerFeatures; got {type(extractor).__name__}"
        )
    activation = _ACTIVATIONS.get(_class_of(modules[1])) if len(modules) > 1 else "relu"
    if activation is None:
        raise ValueError(f"export needs ReLU or Tanh layers; got {type(modules[1]).__name__}")

    tensors = extractor.arrays() if _class_of(extractor) == _TRIGGER_FEATURES else {}
    for index, layer in enumerate(modules[::2]):
        tensors |= {f"weight_{index}": layer.weight, f"bias_{index}": layer.bias}
    arrays = {name: tensor.detach().cpu().numpy() for name, tensor in tensors.items()}
    if (wrapper := observation_statistics(model, normalize)) is not None:
        moments = wrapper.obs_rms
        arrays["mean"], arrays["scale"] = moments.mean, np.sqrt(moments.var + wrapper.epsilon)
        arrays["clip"] = np.array(min(wrapper.clip_obs, 1e30))
    return Network(dimension, activation, arrays, metadata)


def as_network(policy: Any, normalize: Any = None) -> Network | None:
    """The policy as one of our networks, if it certainly acts as one."""
    if isinstance(policy, Network):
        return policy if not foreign_parts(policy) and not normalize else None
    if not is_stock_model(policy):
        return None
    try:
        return converted(policy, normalize)
    except ValueError:
        return None
