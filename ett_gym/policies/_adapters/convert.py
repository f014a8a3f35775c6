"""From a Stable-Baselines3 model to a network that runs in NumPy, without importing either."""

import warnings
from collections.abc import Iterable, Mapping
from typing import Any, Protocol, runtime_checkable

import numpy as np

from ett_gym.policies._adapters.behind_gains import asks_to_see_behind
from ett_gym.policies._adapters.model_spaces import model_dimension, observation_statistics
from ett_gym.policies._adapters.profile import has_a_box_action, is_stock_model
from ett_gym.policies._base import foreign_parts
from ett_gym.policies._network import Network
from ett_gym.simulation import split_observation, width_of

_ACTOR_CRITIC = "stable_baselines3.common.policies.ActorCriticPolicy"
_DQN = "stable_baselines3.dqn.policies.DQNPolicy"
_SAC, _TD3 = "stable_baselines3.sac.policies.SACPolicy", "stable_baselines3.td3.policies.TD3Policy"
_SQUASHING = "torch.nn.modules.activation.Tanh", "torch.nn.modules.activation.Hardtanh"
_FLATTEN = "stable_baselines3.common.torch_layers.FlattenExtractor"
_LINEAR = "torch.nn.modules.linear.Linear"
_TRIALS = 2048
_ACTIVATIONS = {
    "torch.nn.modules.activation.ReLU": "relu",
    "torch.nn.modules.activation.Tanh": "tanh",
}


@runtime_checkable
class HasArrays(Protocol):
    """A features extractor that can write its part of a policy file, as ``TriggerFeatures``."""

    def arrays(self) -> dict[str, Any]: ...


def _class_of(value: object) -> str:
    return f"{type(value).__module__}.{type(value).__name__}"


def _flat(modules: Iterable[Any]) -> list[Any]:
    """With each ``Sequential`` replaced by its layers."""
    return [
        layer
        for module in modules
        for layer in (_flat(module) if _class_of(module).endswith(".Sequential") else [module])
    ]


def _require_same_actions(model: Any, network: Network, dimension: int, statistics: Any) -> None:
    """Whatever else the model does, such as a hook or a changed ``forward``, shows here."""
    rng = np.random.default_rng(0)
    rows = rng.random((_TRIALS, width_of(dimension)), np.float32)
    seen = split_observation(rows)
    for part in (seen.state, seen.error):
        part[:] = rng.normal(size=part.shape) * 10 ** rng.uniform(-1.5, 1, (_TRIALS, 1))
    seen.root_bound[::2], seen.dropped[:] = 1.0, seen.dropped > 0.7
    seen.inverse_age[:] = 1 / rng.geometric(0.15, _TRIALS)
    leads = network.scores(rows)
    shown = rows if statistics is None else statistics.normalize_obs(rows)
    is_clear = np.abs(leads) > 1e-3 * np.abs(leads).mean()  # Elsewhere rounding may decide.
    sends = np.ravel(model.predict(shown, deterministic=True)[0]) > 0
    wrong = ((sends != (leads > 0)) & is_clear).sum()
    if wrong:
        raise ValueError(
            f"the exported network would act otherwise than the model on {wrong} of {_TRIALS} "
            "sample observations, so the model does more than its layers say. evaluate takes any "
            "model as it is."
        )


def _acting_parts(policy: Any) -> tuple[Any, list[Any]]:
    if _class_of(policy) == _ACTOR_CRITIC:
        return policy.pi_features_extractor, _flat(
            [policy.mlp_extractor.policy_net, policy.action_net]
        )
    if _class_of(policy) == _DQN:
        return policy.q_net.features_extractor, _flat([policy.q_net.q_net])
    if _class_of(policy) in (_SAC, _TD3):
        actor = policy.actor
        layers = _flat([actor.latent_pi, actor.mu] if _class_of(policy) == _SAC else [actor.mu])
        # Squashing the action into its box keeps its sign.
        return actor.features_extractor, layers[
            : -1 if _class_of(layers[-1]) in _SQUASHING else None
        ]
    raise ValueError(
        "export needs a PPO, A2C, DQN, SAC or TD3 model with MlpPolicy; got "
        f"{type(policy).__name__}. evaluate takes any model as it is."
    )


def converted(
    model: Any, normalize: Any = None, metadata: Mapping[str, Any] | None = None
) -> Network:
    """A network with the model's deterministic actions. ``ValueError`` says why there is none."""
    extractor, modules = _acting_parts(getattr(model, "policy", model))
    actions = model.action_space
    is_box = has_a_box_action(model)
    if is_box or type(actions).__name__ in ("Discrete", "MultiDiscrete"):
        dimension = model_dimension(model)
    if not is_box and (
        type(actions).__name__ != "Discrete" or (actions.start, actions.n) != (0, 2)
    ):
        raise ValueError(
            "export needs a model of an ett-gym environment; got the spaces "
            f"{model.observation_space} and {actions}"
        )
    if _class_of(extractor) != _FLATTEN and not isinstance(extractor, HasArrays):
        raise ValueError(
            f"export needs the default extractor or TriggerFeatures; got {type(extractor).__name__}"
        )
    activation = _ACTIVATIONS.get(_class_of(modules[1])) if len(modules) > 1 else "relu"
    if activation is None:
        raise ValueError(f"export needs ReLU or Tanh layers; got {type(modules[1]).__name__}")

    kinds = [_class_of(module) for module in modules]
    if set(kinds[::2]) != {_LINEAR} or len(set(kinds[1::2])) > 1 or len(kinds) % 2 == 0:
        raise ValueError(
            "export needs linear layers with one kind of activation between them; got "
            f"{', '.join(type(module).__name__ for module in modules)}"
        )
    tensors = extractor.arrays() if isinstance(extractor, HasArrays) else {}
    for index, layer in enumerate(modules[::2]):
        tensors |= {
            f"weight_{index}": layer.weight,
            f"bias_{index}": 0 * layer.weight[:, 0] if layer.bias is None else layer.bias,
        }
    arrays = {name: tensor.detach().cpu().numpy() for name, tensor in tensors.items()}
    for name in (f"{kind}_{len(modules) // 2}" for kind in ("weight", "bias") if is_box):
        arrays[name] = np.concatenate([0 * arrays[name], arrays[name]])  # Silence scores 0.
    wrapper = observation_statistics(model, normalize)
    if wrapper is not None:
        if "scale" in arrays:
            raise ValueError(
                "export takes VecNormalize or the units of TriggerFeatures, and this model has "
                "both. evaluate takes any model as it is."
            )
        moments = wrapper.obs_rms
        arrays["mean"], arrays["scale"] = moments.mean, np.sqrt(moments.var + wrapper.epsilon)
        arrays["clip"] = np.array(min(wrapper.clip_obs, 1e30))
    network = Network(dimension, activation, arrays, metadata)
    _require_same_actions(model, network, dimension, wrapper)
    return network


def as_network(policy: Any, normalize: Any = None) -> Network | None:
    """The policy as one of our networks, if it certainly acts as one."""
    if isinstance(policy, Network):
        return policy if not foreign_parts(policy) and not normalize else None
    if not is_stock_model(policy) or asks_to_see_behind(policy):
        return None
    try:
        with warnings.catch_warnings(action="ignore"):  # Whoever runs the model warns of it.
            return converted(policy, normalize)
    except ValueError:
        return None
