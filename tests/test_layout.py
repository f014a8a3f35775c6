"""The package's layers, and the names that it promises."""

import ast
import graphlib
import importlib

import pytest
from support import ROOT

PACKAGE = ROOT / "ett_gym"
LAYERS = [
    "_support",
    "_workers",
    "_defaults",
    "_files",
    "_markov",
    "_objectives",
    "_agents",
    "channels",
    "wrappers",
    "problem",
    "presets",
    "simulation",
    "envs",
    "moments",
    "paper",
    "decisions",
    "checker",
    "policies",
    "scoring",
    "tuning",
    "analysis",
    "training",
    "evaluation",
    "loop",
    "cli",
]
LIBRARIES = {
    "gymnasium": {"wrappers", "envs", "training", "evaluation"},
    "pettingzoo": {"envs", "evaluation"},
    "torch": {"training", "_agents"},  # The second only for type checking.
}
LIBRARIES["stable_baselines3"] = {"training"}

PUBLIC = {
    "": """Bernoulli ContendedLink GilbertElliott MarkovChannel Problem Sensor SharedLink Trace
        CostProblem ProblemSet loop analysis calibrate evaluate evaluation policies presets shield
        wrappers""",
    ".channels": "Bernoulli Chain Channel GilbertElliott MarkovChannel Trace",
    ".problem": "ContendedLink CostProblem Problem ProblemSet Sensor SharedLink",
    ".presets": """ENV_IDS LINK_IDS PRICED_IDS SET_IDS PRICED_SET_IDS hold_set scalar_set
        ProblemLike bursty contention fleet hold planar reactor remote
        resolve scalar COST_IDS COST_LINK_IDS walk reactor_lqg gateway""",
    ".envs": """Observation SharedLinkEnv SharedLinkVectorEnv TransmissionEnv TransmissionVectorEnv
        FixedSettingError ContentionEnv Context split_contention split_observation""",
    ".analysis": """Condition LinkReport SetReport CostReport least_cost
        OpenLoopShape Remedy Report base_bound check critical_bound
        horizon_margin limit_second_moment longest_period lookahead lookahead_bound max_horizon
        max_period open_loop_performance open_loop_shape paper_conditions period_margin
        reception_performance run_length schedule_meets second_moments standing_assumptions suggest
        transmission_bound transmission_lower_bound""",
    ".policies": """ValueThreshold WhittleIndex SelfTuning DebtWarning
        AgeOfInformation Always Calibrated EventTriggered ExactLookahead FittedThreshold
        Ledger Network Never Optimal Periodic Policy Priority RoundRobin
        NoProofWarning Adaptive Dynamic Relative Rule Shielded Stateless Stochastic
        Aloha Alone Oldest Token Random Threshold ValueOfInformation load pretrained""",
    ".evaluation": """CostEvaluation
        Benchmark Entry Estimate Evaluation SweepResult benchmark evaluate
        make_policy plot_moments sweep tune_age tune_threshold tune_value CalibrationError calibrate
        BusyFolderError GuardWarning Frontier Settled Tuning frontier plot_members shield tune
        objective_prices Comparison compare plot_episode plot_policy priced_env""",
    ".training": "PPO_SETTINGS TrainingResult TransmissionVecEnv TriggerFeatures export train",
    ".wrappers": "ActionChange Entry LossyLink ObservationChange Parts TradeOff swing_up trade_off",
    ".loop": "Controller ModelCheck OrderError Packet Receipt Trajectory Transmitter rollout",
    ".cli": "main",
}


@pytest.mark.parametrize("suffix", PUBLIC)
def test_the_public_names(suffix):
    module = importlib.import_module(f"ett_gym{suffix}")
    assert set(module.__all__) == set(PUBLIC[suffix].split())
    assert all(hasattr(module, name) for name in module.__all__)


def module_name(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


SOURCES = {
    module_name(path): ast.parse(path.read_text(encoding="utf-8"))
    for path in PACKAGE.rglob("*.py")
    if path.parent != PACKAGE or not path.name.startswith("__")
}


def imports(tree):
    """Each import's module and name, inside functions and for type checking too."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from ((alias.name, None) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level
            for alias in node.names:
                whole = f"{node.module}.{alias.name}"
                is_layer = node.module == "ett_gym" and alias.name in LAYERS
                yield (whole, None) if is_layer else (node.module, alias.name)


def offered(layer):
    """The names that a package's __init__ imports, or a module's public ones."""
    tree = SOURCES[f"ett_gym.{layer}"]
    if (PACKAGE / layer).is_dir():
        taken = (node for node in ast.walk(tree) if isinstance(node, ast.ImportFrom))
        return {alias.asname or alias.name for node in taken for alias in node.names}
    return {name for name in vars(importlib.import_module(f"ett_gym.{layer}")) if name[0] != "_"}


def test_the_root_holds_only_the_layers():
    found = {path.stem for path in PACKAGE.iterdir() if not path.name.startswith(("__", "py."))}
    assert found == set(LAYERS)


@pytest.mark.parametrize("name", SOURCES)
def test_imports_run_one_way_and_through_the_front_door(name):
    layer = name.split(".")[1]
    taken = list(imports(SOURCES[name]))
    whole = {module.split(".")[-1]: module for module, item in taken if item is None}
    for node in ast.walk(SOURCES[name]):
        if isinstance(node, ast.Attribute) and getattr(node.value, "id", None) in LAYERS:
            taken.append((whole.get(node.value.id, "a local name"), node.attr))
    for module, item in taken:
        top, *rest = module.split(".")
        assert layer in LIBRARIES.get(top, [layer]), module
        if top == "ett_gym" and rest[:1] != [layer]:
            assert len(rest) == 1, module
            assert LAYERS.index(rest[0]) < LAYERS.index(layer), module
            assert item is None or item in offered(rest[0]), (module, item)


def test_no_import_cycle():
    graph = {
        name: {
            f"{module}.{item}" if f"{module}.{item}" in SOURCES else module
            for module, item in imports(tree)
        }
        for name, tree in SOURCES.items()
    }
    assert SOURCES.keys() <= set(graphlib.TopologicalSorter(graph).static_order())
