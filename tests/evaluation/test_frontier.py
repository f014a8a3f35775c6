"""The frontier, against exact moments and single evaluations."""

import json

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

from ett_gym import analysis, evaluate, policies, presets
from ett_gym.cli._commands import app
from ett_gym.evaluation import benchmark, frontier

SMALL = presets.scalar().replace(initial_state=10)


def test_periods_have_the_cost_and_the_peak_of_their_exact_moments():
    for row in frontier(
        SMALL, {"p": (policies.Periodic, [1, 2, 5])}, episodes=2000, steps=100
    ).rows:
        moments = analysis.second_moments(SMALL, 101, row["setting"])
        cost, peak = row["control_cost"], (moments / SMALL.envelope(np.arange(102)))[1:].max()
        assert cost == pytest.approx(moments[2:].mean()) and not cost.half_width
        assert (row["peak_ratio"].low, row["peak_ratio"]) == pytest.approx((peak, peak))
        assert row["transmission_fraction"] == pytest.approx(1 / row["setting"])


@pytest.mark.slow
def test_every_form_of_curve_is_what_evaluate_gives(tmp_path):
    options = {"episodes": 200, "state_cost": 2, "input_cost": 3}
    curves = {
        "$mine$": (lambda level: lambda seen: abs(seen[..., 1]) >= level, np.array([0.3, 0.6])),
        "named": ("threshold", [0.3, 0.6]),
        "whole": "threshold",
        "one": policies.Threshold(0.6),
        "silent": "never",
    }
    found = frontier(SMALL, curves, **options)
    costs = [row["control_cost"] for row in found.rows]
    alone = evaluate(policies.Threshold(0.6), SMALL, **options)
    assert costs[1] == costs[3] == costs[-2] == alone.control_cost
    assert {row["verdict"] for row in found.rows if row["policy"] == "whole"} >= {"met", "violated"}
    assert found.rows[-1]["diverged"] and "diverged" in str(found)
    assert found.plot().axes[0].get_ylim()[1] < 10 * min(costs)
    found.save(tmp_path)
    assert pd.read_csv(tmp_path / "frontier.csv").control_cost.tolist() == pytest.approx(costs)
    table = benchmark(SMALL, ["threshold:0.6"], **options)
    assert table.entries[0].result.control_cost == alone.control_cost and "control cost" in str(
        table
    )


@pytest.mark.parametrize(
    ("curves", "options", "cause"),
    [
        ({"a": (lambda s: 1 / s, [0])}, {}, "a: .*ZeroDivisionError.* setting 0"),
        ({"a": (lambda s: None, [2])}, {}, "no policy for the setting 2"),
        ({"a": (policies.Threshold, [])}, {}, "1 to 10,000 settings"),
        ({"a": ("always", [1])}, {}, "no setting left"),
        (["never"], {"state_cost": 0}, "got 0 for both"),
    ],
)
def test_a_mistake_is_refused(curves, options, cause):
    with pytest.raises(ValueError, match=cause):
        frontier(SMALL, curves, **options)


def test_the_commands_take_a_user_s_code(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "my_triggers.py").write_text(
        "from ett_gym import policies\nprint('imported')\n"
        "def family(level): return policies.Threshold(level)\n"
        "def rule(seen): return abs(seen[..., 1]) >= 0.5\n"
    )

    def run(words):
        done = CliRunner().invoke(app, [*words.split(), "--episodes", "100", "--json"])
        assert done.exit_code == 0, done.output
        return json.loads(done.stdout)

    rows = run("frontier --policy a=my_triggers.py:family@0.5,1 --policy my_triggers:rule")["rows"]
    rows += run("benchmark --policy my_triggers.py:rule")["entries"]
    rows += [run("evaluate --policy my_triggers:rule")]
    sent = [row["transmission_fraction"]["mean"] for row in rows]
    assert (
        sent[:1] + sent[2:] == [evaluate("threshold:0.5", "scalar", 100).transmission_fraction] * 4
    )


def test_a_family_gets_each_setting_as_it_was_given(tmp_path):
    settings, seen = [np.array([0.3, 0.6]), (1, 2), np.inf, None, range(3), np.float32(0.5)], []

    def family(setting):
        seen.append(setting)
        return policies.Threshold(0.5)

    found = frontier("scalar", {"mine": (family, settings)}, episodes=20, steps=30)
    assert all(got is given for got, given in zip(seen, settings, strict=True))
    found.save(tmp_path)
    stored = [row["setting"] for row in found.to_dict()["rows"]]
    assert stored == [[0.3, 0.6], [1, 2], "inf", None, "range(0, 3)", 0.5]
