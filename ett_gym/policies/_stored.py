"""Policies from their files, and the networks that are shipped."""

import base64
import importlib.resources
from typing import Any

from ett_gym import presets
from ett_gym._files import files
from ett_gym._support import checks
from ett_gym.policies._adapters.convert import as_network
from ett_gym.policies._base import RULE_FORMAT, RULE_VERSION, OwnPolicy, Rule, rule_file
from ett_gym.policies._bidder import BiddingNetwork
from ett_gym.policies._calibrated import FORMAT as CALIBRATION, Calibrated, Calibration
from ett_gym.policies._ledger import Ledger
from ett_gym.policies._network import Network, unpacked_file
from ett_gym.policies._self_tuning import SelfTuning
from ett_gym.policies._shield import Shielded

ALGORITHMS = ("ppo", "dqn")


def _network(content: bytes) -> Network:
    kind = BiddingNetwork if "priorities" in unpacked_file(content)[0] else Network
    return kind.from_bytes(content)


def _our_classes(base: type[OwnPolicy] = OwnPolicy) -> dict[str, type[OwnPolicy]]:
    """By name. A file can name no other."""
    found = {base.__name__: base} if vars(base).get("_is_built_in") else {}
    for kind in base.__subclasses__():
        found |= _our_classes(kind)
    return found


def _from_record(record: Any) -> Any:
    """The inverse of ``as_record``."""
    if isinstance(record, list):
        return [_from_record(each) for each in record]
    if not isinstance(record, dict) or not isinstance(arguments := record.get("arguments"), dict):
        raise ValueError(f"a rule needs its name and its arguments; got {checks.shown(record)}")
    classes = _our_classes()
    checks.reject_unknown([str(record.get("rule"))], classes, "rule")
    kind = classes[record["rule"]]
    try:
        if issubclass(kind, Network):
            return _network(base64.b64decode(arguments.get("file", "")))
        for name in arguments.keys() & {"problem", "problem_set", "link"}:
            if not isinstance(arguments[name], dict):  # Text would be taken for a path.
                raise ValueError(f"{name} must be a table; got {checks.shown(arguments[name])}")
        if arguments.get("policy") is not None:
            arguments = arguments | {"policy": _from_record(arguments["policy"])}
        policy = kind._from_arguments(arguments)
        starts = record.get("tuned_for")
        if starts is not None:
            policy._tuned_for = [checks.real_array("tuned_for", each).ravel() for each in starts]
        return policy
    except (TypeError, AttributeError) as error:
        raise ValueError(f"these are not the arguments of {kind.__name__}: {error}") from None


def from_bytes(content: bytes) -> Any:
    """The policy in a file of any of our formats."""
    if b"_stable_baselines3_version" in content:
        raise ValueError(
            "this is a Stable-Baselines3 model, which holds pickles. If you trust it, load it "
            "with Stable-Baselines3 and convert it with ett_gym.training.export."
        )
    kind = files.format_of(content)
    if kind == RULE_FORMAT:
        return _from_record(
            files.unpack_record(content, RULE_FORMAT, RULE_VERSION)[0].get("policy")
        )
    if kind != CALIBRATION:
        return _network(content)
    stored = Calibration.from_bytes(content)
    if stored.policy is None:
        raise ValueError(
            "this file holds a calibration's observation scales (gains) and no policy. Load them "
            "together with the policy that they were fitted to: "
            "policies.Calibrated.load(path, policy)"
        )
    found = Calibrated(
        _from_record(stored.policy), stored.problem, stored.gains, guard=stored.guard
    )
    found.guard_share = stored.guard_share
    return found


def file_of(policy: Any) -> bytes | None:
    """The file that holds the policy or at least its gains, or None if it can have none."""
    try:
        if type(policy) in (Calibrated, SelfTuning, Shielded):
            return policy.to_bytes()
        network = as_network(policy)
        return network.to_bytes() if network else rule_file(policy)
    except ValueError:
        return None


def load(path: files.PathLike) -> Network | Rule | Calibrated | Ledger | Shielded:
    """Read a policy file. This needs no torch and unpickles nothing.

    Parameters
    ----------
    path : path
        A file that the ``save`` of any of our policies wrote, or ``training.train`` or ``compare``.

    Returns
    -------
    Policy
        It has the class of the policy that was saved. A calibrated network comes back as a
        :class:`Network`.
    """
    with files.naming(path):
        return from_bytes(files.read_bytes(path))


def pretrained(env_id: str, algo: str = "ppo") -> Network:
    """The shipped ``"ppo"`` or ``"dqn"`` policy for a preset, given by its id or its name.

    Parameters
    ----------
    env_id : str
        A task's id or its preset's name, such as ``"ETT/Scalar-v0"`` or ``"scalar"``.
    algo : {"ppo", "dqn"}
        The algorithm: PPO by default, or DQN.

    Returns
    -------
    Network

    Examples
    --------
    >>> pretrained("scalar").predict([1.5, 1.5, 1.0, 1.0, 0.1, 0.0])[0]
    array(1)
    """
    name = presets.preset_named(env_id)
    if name is None:
        ids = presets.IDS
        hint = checks.suggestion(env_id, [*ids.values(), *ids])
        raise ValueError(f"no policy is shipped for {checks.shown(env_id)}. {hint}")
    file = f"{name}-{checks.choice('algo', algo, ALGORITHMS)}.npz"
    weights = importlib.resources.files("ett_gym.policies") / "weights" / file
    if not weights.is_file():
        raise ValueError(f"no {algo} policy is shipped for {name}. Train one with `ett-gym train`.")
    return _network(weights.read_bytes())
