"""Tables, studies and commands on a set."""

import json

import pandas as pd
import pytest
from typer.testing import CliRunner

from ett_gym import ProblemSet, evaluate, evaluation, policies, presets
from ett_gym.cli._commands import app

SMALL = presets.scalar().replace(initial_state=5)
SET = ProblemSet.grid(SMALL, noise_cov=[0.4, 1], held_out=[SMALL.replace(noise_cov=0.7)])


@pytest.mark.slow
def test_the_default_table(tmp_path):
    table = evaluation.benchmark(SET, episodes=500)
    names = [entry.name for entry in table.entries]
    assert names == ["adaptive", "value", "fitted-threshold", "periodic:3"]
    informed = table.reference.result
    own = evaluate(evaluation.tune_value(SET.members[1], 500), SET.members[1], 500)
    sent = informed.members[1].transmission_fraction
    assert sent == pytest.approx(own.transmission_fraction, rel=0.02)  # Its tuning is briefer.
    assert not informed.held_out  # Nothing is tuned on those.
    assert "held out 0" in str(table) and table.to_latex().count("begin{tabular}") == 2
    table.save(tmp_path)
    stored = json.loads((tmp_path / "benchmark.json").read_text())
    assert len(stored["entries"][0]["held_out"]) == 1 and (tmp_path / "members.png").exists()


@pytest.mark.slow
def test_a_comparison_is_scored_against_informed(tmp_path):
    table = evaluation.compare(["threshold:0.5"], [SET], 1, tmp_path, episodes=300, workers=0)
    rows = {row["policy"]: row for row in table.rows}
    sent = evaluate(policies.Threshold(0.5), SET, 300).transmission_fraction
    assert rows["threshold:0.5"]["score"] == rows["informed"]["transmission_fraction"] / sent
    assert "informed" not in table.scores and "held out met" in str(table)
    assert len(pd.read_csv(tmp_path / "members.csv")) == 3 * 3 + 2


@pytest.mark.slow
def test_a_sweep_changes_every_problem_of_a_set(tmp_path):
    SET.save(tmp_path / "set.toml")
    study = "problem = 'set.toml'\npolicies = ['periodic']\nsteps = 20\n[grid]\nbound = [30]"
    (tmp_path / "study.toml").write_text(study)
    (row,) = evaluation.sweep(tmp_path / "study.toml", tmp_path / "out", workers=0).rows
    policy = evaluation.make_policy("periodic", wider := SET.replace(bound=30))
    assert row["mean_return"] == evaluate(policy, wider, 4000, 20).mean_return
    assert (row["members_met"], row["held_out_met"]) == (2, 1)


@pytest.mark.slow
@pytest.mark.usefixtures("unit_gains")
def test_a_run_on_a_set_resumes_with_its_prices(tmp_path):
    from ett_gym.training import train

    def stop(done, total):
        raise KeyboardInterrupt

    options = {"out": tmp_path, "steps": 51_200, "episodes": 300}
    with pytest.raises(KeyboardInterrupt):
        train(SET, progress=stop, **options)
    result = train(SET, resume=True, **options)
    assert (len(result.curve), len(result.evaluation.members)) == (2, 2)
    assert len(result.model.get_env().prices) == 2
    again = evaluate(policies.load(tmp_path / "policy.npz"), SET, 300)
    assert again.transmission_fraction == result.evaluation.transmission_fraction


def test_the_commands_show_each_problem(tmp_path):
    SET.save(path := str(tmp_path / "set.toml"))
    for words in (["check"], ["evaluate", "--policy", "threshold:0.5", "--episodes", "200"]):
        done = CliRunner().invoke(app, [*words, path])
        assert done.exit_code == 0 and "held out 0" in done.stdout, done.output
        stored = json.loads(CliRunner().invoke(app, [*words, path, "--json"]).stdout)
        assert len(stored["members"]) == 2


@pytest.mark.slow
def test_a_row_is_the_same_whether_or_not_informed_has_searched_before_it():
    held = presets.scalar().replace(between_packets="hold", initial_state=10, bound=25)
    mine = ProblemSet.grid(held, success_prob=[0.7, 0.9])
    alone, after = (
        evaluation.benchmark(mine, names, 200, 60, workers=1).entries[0].result.to_dict()
        for names in (["value"], ["informed", "value"])
    )
    assert alone == after


def test_tables_say_how_many_steps_each_member_ran():
    mixed, rule = ProblemSet.grid("scalar", rate=[0.98, 0.998]), policies.Threshold(0.5)
    result = evaluate(rule, mixed, 20)
    assert [member.steps for member in result.members] == [400, 1900]
    for table in (
        result,
        evaluation.benchmark(mixed, {"a": rule}, 20),
        evaluation.frontier(mixed, {"a": rule}, episodes=20),
    ):
        assert "400 to 1,900 steps" in str(table)
