"""Networks from their files, and those that are shipped."""

import importlib.resources

from ett_gym import presets
from ett_gym._files import files
from ett_gym._support import checks
from ett_gym.policies._bidder import BiddingNetwork
from ett_gym.policies._calibrated import FORMAT as CALIBRATION
from ett_gym.policies._network import Network, unpacked_file

ALGORITHMS = ("ppo", "dqn")


def from_bytes(content: bytes) -> Network:
    kind = BiddingNetwork if "priorities" in unpacked_file(content)[0] else Network
    return kind.from_bytes(content)


def load(path: files.PathLike) -> Network:
    """Read a policy file. This needs no torch and unpickles nothing.

    Parameters
    ----------
    path : path
        A file that ``Network.save``, ``Calibrated.save`` or ``training.train`` wrote.

    Returns
    -------
    Network
    """
    with files.naming(path):
        content = files.read_bytes(path)
        if b"_stable_baselines3_version" in content:
            raise ValueError(
                "this is a Stable-Baselines3 model, which holds pickles. If you trust it, load it "
                "with Stable-Baselines3 and convert it with ett_gym.training.export."
            )
        if files.format_of(content) == CALIBRATION:
            raise ValueError(
                "this file holds gains and no policy. Put them round theirs with "
                "policies.Calibrated.load(path, policy)"
            )
        return from_bytes(content)


def pretrained(env_id: str, algo: str = "ppo") -> Network:
    """The shipped ``"ppo"`` or ``"dqn"`` policy for a preset, given by its id or its name.

    Parameters
    ----------
    env_id : str
    algo : {"ppo", "dqn"}

    Returns
    -------
    Network

    Examples
    --------
    >>> pretrained("scalar").predict([1.5, 1.5, 1.0, 1.0, 0.1, 0.0])[0]
    array(1)
    """
    if (name := presets.preset_named(env_id)) is None:
        ids = presets.IDS
        hint = checks.suggestion(env_id, [*ids.values(), *ids])
        raise ValueError(f"no policy is shipped for {checks.shown(env_id)}. {hint}")
    file = f"{name}-{checks.choice('algo', algo, ALGORITHMS)}.npz"
    weights = importlib.resources.files("ett_gym.policies") / "weights" / file
    if not weights.is_file():
        raise ValueError(f"no {algo} policy is shipped for {name}. Train one with `ett-gym train`.")
    return from_bytes(weights.read_bytes())
