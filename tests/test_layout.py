"""The package's layers, and the names that it promises."""

import ast
import importlib

import pytest
from support import ROOT

LAYERS = ["envs", "analysis", "policies", "evaluation", "training", "cli"]

PUBLIC = {
    "": "Bernoulli GilbertElliott Problem analysis evaluate evaluation policies presets",
    ".channels": "Bernoulli Channel GilbertElliott",
    ".problem": "Problem",
    ".presets": "ENV_IDS ProblemLike bursty planar reactor resolve scalar",
    ".envs": "Observation TransmissionEnv TransmissionVectorEnv split_observation",
    ".analysis": """Condition OpenLoopShape Remedy Report base_bound check critical_bound
        horizon_margin limit_second_moment longest_period lookahead lookahead_bound max_horizon
        max_period open_loop_performance open_loop_shape paper_conditions period_margin
        reception_performance schedule_meets second_moments standing_assumptions
        transmission_bound transmission_lower_bound""",
    ".policies": """AgeOfInformation Always EventTriggered ExactLookahead Network Never Optimal
        Periodic Policy Random Threshold load pretrained""",
    ".evaluation": """Benchmark Entry Estimate Evaluation SweepResult benchmark evaluate
        make_policy plot_moments sweep tune_age tune_threshold""",
    ".training": "TrainingResult TransmissionVecEnv TriggerFeatures export train",
    ".cli": "main",
}


@pytest.mark.parametrize("suffix", PUBLIC)
def test_the_public_names(suffix):
    module = importlib.import_module(f"ett_gym{suffix}")
    assert set(module.__all__) == set(PUBLIC[suffix].split())
    assert all(hasattr(module, name) for name in module.__all__)


def imported_names(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            yield from ((prefix + alias.name).split(".") for alias in node.names)


def test_imports_run_one_way():
    package = ROOT / "ett_gym"
    for path in set(package.rglob("*.py")) - {package / "__init__.py", package / "__main__.py"}:
        layer = path.parent.name
        below = LAYERS[LAYERS.index(layer) + 1 :] if layer in LAYERS else LAYERS
        for top, *rest in imported_names(path):
            assert not (top == "ett_gym" and rest and rest[0] in below), path
            assert top not in ("torch", "stable_baselines3") or layer == "training", path
            assert top != "gymnasium" or layer != "analysis", path
