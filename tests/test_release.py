"""What the releases did and offered. tests/stored/vN has what these functions gave in 0.N.0."""

import dataclasses
import importlib
import inspect
import json

import gymnasium as gym
import numpy as np
import pytest
import typer.main
from support import ROOT

from ett_gym import presets
from ett_gym.cli._commands import app
from ett_gym.envs import contention_v0

STORED = ROOT / "tests" / "stored"
FIRST_IN = {f"ETT/{name}-v0": "v1" for name in ("Scalar", "Planar", "Reactor", "Bursty")}
FIRST_IN |= {"ETT/Remote-v0": "v2", "ETT/Fleet-v0": "v2", "ETT/Hold-v0": "v3"}
FIRST_IN |= dict.fromkeys(presets.PRICED_IDS.values(), "v4")
FIRST_IN |= dict.fromkeys([*presets.SET_IDS.values(), *presets.PRICED_SET_IDS.values()], "v5")
MODES = ["single", "next_step", "same_step"]
MODULES = ["", ".channels", ".problem", ".presets", ".envs", ".analysis", ".policies"]
MODULES += [".evaluation", ".training", ".cli", ".wrappers", ".envs.contention_v0", ".loop"]
INFO = ["transmitted", "received", "cost", "squared_norm", "envelope", "performance", "diverged"]


def episodes(env_id, mode, **options):
    """All that 60 seeded steps return, over a reset, as one row of numbers for each step."""
    if mode == "single":
        env, shape = gym.make(env_id, max_episode_steps=45, **options), ()
    else:
        options |= {"max_episode_steps": 45, "autoreset_mode": mode}
        env, shape = gym.make_vec(env_id, 3, **options), (3,)
    observation, info = env.reset(seed=11)
    rows = [np.hstack([observation.ravel(), np.zeros(3 * max(shape, default=1))])]
    rows[0] = np.hstack([rows[0], *(np.ravel(info[key]) for key in INFO)])
    draws = np.random.default_rng(5).random((60, *shape))
    actions = (9 * draws).astype(int) if "Fleet" in env_id else draws < 0.15
    for action in (0.15 - draws[..., None]) if options.get("continuous") else actions:
        observation, *ends, info = env.step(action)
        rows.append(np.hstack([observation.ravel(), *ends, *(np.ravel(info[key]) for key in INFO)]))
        if mode == "single" and ends[2]:
            env.reset()
    return np.array(rows)


def other_episodes():
    """Likewise for the environments that have no native vector form."""
    draws = np.random.default_rng(5).random((60, 3))
    env, pendulum = contention_v0.parallel_env(loops=3, priorities=2), gym.make("ETT/Pendulum-v0")
    env.reset(seed=11), pendulum.reset(seed=11)
    found = {"Contention-v0": [], "Pendulum-v0": []}
    for draw in draws:
        rewards = env.step(dict(zip(env.agents, (3 * draw**2).astype(int), strict=True)))[1]
        found["Contention-v0"].append([*env.state(), *rewards.values()])
        found["Pendulum-v0"].append(np.hstack(pendulum.step(draw[0] < 0.5)[:2]))
    return found


def test_seeded_episodes_of_the_other_tasks_are_the_released_ones():
    with np.load(STORED / "v3" / "episodes.npz") as released:
        for name, rows in other_episodes().items():
            np.testing.assert_allclose(rows, released[name], rtol=1e-4, atol=1e-5)


def cost_episodes():
    """Likewise for the tasks with a cost, singly and in a batch."""
    found = {}
    for env_id in (*presets.COST_IDS.values(), *presets.COST_LINK_IDS.values()):
        for name, env in (("single", gym.make(env_id)), ("batch", gym.make_vec(env_id, 3))):
            env.reset(seed=11)
            draws = np.random.default_rng(5).random((60, *env.action_space.shape))
            actions = (9 * draws if "Gateway" in env_id else draws < 0.3).astype(int)
            steps = map(env.step, actions)
            rows = [np.hstack([seen.ravel(), reward]) for seen, reward, *_ in steps]
            found[f"{env_id[4:]} {name}"] = np.array(rows)
    return found


def test_seeded_episodes_of_the_cost_tasks_are_the_released_ones():
    with np.load(STORED / "v7" / "episodes.npz") as released:
        for name, rows in cost_episodes().items():
            np.testing.assert_allclose(rows, released[name], rtol=1e-5, atol=1e-7)


def parameters(function):
    def default(value):
        return None if value is inspect.Parameter.empty else repr(value)

    found = inspect.signature(function).parameters.values()
    return [[each.name, each.kind.name, default(each.default)] for each in found]


def interface():
    """Each public name, with its parameters if it has any, and each command with its options."""
    found = {}
    for suffix in MODULES:
        module = importlib.import_module(f"ett_gym{suffix}")
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            found[path] = parameters(value) if inspect.isfunction(value) else []
            if not inspect.isclass(value):
                continue
            ours = [kind for kind in value.__mro__ if kind.__module__.startswith("ett_gym")]
            members = {member for kind in ours for member in vars(kind)}
            if dataclasses.is_dataclass(value):
                members |= {field.name for field in dataclasses.fields(value)}
            for member in sorted(members):
                if member == "__init__" or not member.startswith("_"):
                    part = getattr(value, member, None)
                    is_code = inspect.isfunction(part) or inspect.ismethod(part)
                    found[f"{path}.{member}"] = parameters(part) if is_code else []
    for name, command in typer.main.get_command(app).commands.items():
        found[f"ett-gym {name}"] = [
            [each.opts[0], "KEYWORD_ONLY" if each.opts[0][0] == "-" else "", repr(each.default)]
            for each in command.params
        ]
    return found


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("env_id", FIRST_IN)
def test_seeded_episodes_are_the_released_ones(env_id, mode):
    with np.load(STORED / FIRST_IN[env_id] / "episodes.npz") as released:
        # Reactor's gain comes from a Riccati solver, whose last digits vary with the build.
        expected = released[f"{env_id[4:]} {mode}"]
        np.testing.assert_allclose(episodes(env_id, mode), expected, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("env_id", ["ETT/Scalar-v0", "ETT/HoldSetPriced-v0"])
def test_a_continuous_action_gives_the_released_episodes_too(env_id, mode):
    with np.load(STORED / FIRST_IN[env_id] / "episodes.npz") as released:
        expected = released[f"{env_id[4:]} {mode}"]
    np.testing.assert_allclose(episodes(env_id, mode, continuous=True), expected, 1e-6, 1e-9)


@pytest.mark.parametrize("release", sorted(folder.name for folder in STORED.iterdir()))
def test_every_released_call_still_binds(release):
    current = interface()
    for path, released in json.loads((STORED / release / "interface.json").read_text()).items():
        now = {name: (kind, default) for name, kind, default in current[path]}
        for name, kind, default in released:
            assert now[name][0] == kind, (path, name)
            # These became None, which stands for a number that suits the problem.
            suited = name.strip("-") in ("steps", "episodes") and now[name][1] == "None"
            assert suited or default in (None, now[name][1]), (path, name)
        positional = [name for name, kind, _ in released if not kind.startswith(("KEY", "VAR"))]
        assert list(now)[: len(positional)] == positional, path
        for name in now.keys() - {name for name, *_ in released}:
            assert now[name][1] is not None or now[name][0].startswith("VAR"), (path, name)
