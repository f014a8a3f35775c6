"""Many policies in one table."""

import functools
import json

import pytest
from support import scalar_problem

from ett_gym import (
    evaluate,
    evaluation,
    loop,
    policies,
    presets,
)
from ett_gym.evaluation import benchmark, make_policy, plot_moments


def test_a_benchmark_ranks_by_sends_among_those_that_meet():
    rows = {"all": "always", "none": "never", "mine": policies.Threshold(0.5), "dp": "optimal"}
    result = benchmark("planar", rows, episodes=500)
    assert [entry.name for entry in result.entries] == ["mine", "all", "none"]
    assert "scalar plant" in result.skipped["dp"]


def test_a_benchmark_does_not_depend_on_the_number_of_cores(monkeypatch):
    monkeypatch.setattr("ett_gym.evaluation._benchmark_jobs._WORTH_PROCESSES", 0)
    tables, reports = [], []
    for cores in (1, 3):
        names = {name: name for name in ("value", "ppo", "random", "optimal")}
        names["mine"] = lambda seen: seen[..., 2] > 0.5
        table = benchmark(
            "planar", names, 300, 60, workers=cores, progress=lambda *done: reports.append(done)
        )
        tables.append(table.to_dict())
    assert tables[0] == tables[1]
    assert reports == [(done, 5) for done in range(6)] * 2


def test_a_wrong_model_is_scored_on_the_true_problem():
    true = scalar_problem(p=0.3)
    (entry,) = benchmark(true, ["paper"], 500, model="scalar").entries
    assert (
        entry.result.to_dict() == evaluate(policies.EventTriggered("scalar"), true, 500).to_dict()
    )
    (informed,) = benchmark(true, ["paper"], 500).entries
    assert informed.result.transmission_fraction > entry.result.transmission_fraction


def test_labels_stay_text_in_figures_and_files(tmp_path):
    labels = [r"$\broken{$", "_hidden"]
    result = benchmark("scalar", dict.fromkeys(labels, "always"), episodes=100, steps=10)
    result.save(tmp_path)
    assert [
        row["policy"] for row in json.loads((tmp_path / "benchmark.json").read_text())["entries"]
    ] == labels
    figure = plot_moments({entry.name: entry.result for entry in result.entries})
    assert [text.get_text().split(":")[0] for text in figure.legends[0].get_texts()][1:] == labels


def test_rows_that_share_their_draws_score_as_they_would_alone():
    names = ["threshold:0.5", "paper", "always"]
    table = benchmark("planar", names, 4500, 200, workers=1)
    for entry in table.entries:
        alone = evaluate(make_policy(entry.name, "planar"), "planar", 4500, 200)
        assert entry.result.to_dict() == alone.to_dict()


def test_a_list_of_policies_gets_labels():
    def eager(seen):
        return abs(seen[..., 1]) > 0.2

    given = [
        policies.Threshold(0.5),
        "never",
        eager,
        lambda s: s[..., 0] > 0,
        lambda s: s[..., 0] < 0,
    ]
    table = benchmark("scalar", given, 20, 30)
    names = {"Threshold(0.5)", "never", "eager", "lambda", "lambda (2)"}
    assert {entry.name for entry in table.entries} == names and "lambda (2)" in str(table)
    assert "Threshold(0.5)" in str(evaluation.frontier("scalar", given[:1], episodes=20, steps=30))


def test_swapped_arguments_are_named():
    rule = policies.Threshold(0.5)
    for call in (
        lambda: benchmark({"mine": rule}, "scalar"),
        lambda: benchmark(["paper"], presets.scalar()),
        lambda: evaluation.frontier({"mine": rule}, "scalar"),
        lambda: evaluation.compare(["scalar"], {"mine": rule}),
        lambda: evaluation.tune("scalar", policies.Threshold, 0, 1),
        lambda: loop.Transmitter(rule, "scalar"),
        *(
            functools.partial(function, "scalar", policy)
            for function in (
                evaluate,
                evaluation.calibrate,
                evaluation.shield,
                evaluation.plot_policy,
                loop.rollout,
            )
            for policy in (rule, "paper")
        ),
    ):
        with pytest.raises(ValueError, match="swapped"):
            call()


@pytest.mark.usefixtures("unit_gains")
def test_every_function_takes_a_name_or_a_path_and_a_class_says_how(tmp_path):
    policies.Threshold(0.4).save(path := tmp_path / "rule.npz")
    near = presets.scalar().replace(initial_state=3)
    for name in ("threshold:0.4", path):
        assert evaluation.calibrate(name, near, 200).policy.level == 0.4
        assert evaluation.plot_episode(name, near).axes
        with pytest.raises(ValueError, match="make_policy"):
            policies.Ledger(near, name)
