"""How a shielded policy is scored, and shown in tables."""

import tracemalloc

import numpy as np
import pytest

from ett_gym import evaluate, evaluation, policies, presets, shield
from ett_gym._support.estimates import ClusteredMean, mean_of
from ett_gym.scoring._shields import episodes_with_copies

SMALL = presets.scalar().replace(initial_state=8.0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("task", "policy", "sent"),
    [("scalar", "never", 0.0632), ("planar", "never", 0.0458), ("hold", "ppo", 0.1563)],
)
def test_the_prototypes_figures(task, policy, sent):
    result = evaluate(f"shielded:{policy}", task, 2048)
    assert (result.verdict, result.basis) == ("met", "proof") and result.peak_ratio < 1.01
    assert result.transmission_fraction == pytest.approx(sent, rel=0.025)


@pytest.mark.slow
def test_a_pool_does_not_send_in_waves():
    assert evaluate("shielded:never", "reactor", 2048).transmission_fraction < 0.1


def test_the_share_counts_the_sends_that_the_policy_did_not_ask_for():
    results = [evaluate(shield(name, SMALL, 8), SMALL, 70, 100) for name in ("never", "always")]
    assert [result.shield_share for result in results] == [1, 0]
    result = evaluate(shield("periodic:20", SMALL, 8), SMALL, 70, 100)
    assert (1 - result.shield_share) * result.transmission_fraction == pytest.approx(0.05)
    assert evaluate("always", SMALL, 70, 10).shield_share is None


def test_a_shield_that_forces_nothing_meets_the_same_noise_as_its_policy():
    alone, shielded = (evaluate(name, SMALL, 4200, 20) for name in ("always", "shielded:always"))
    assert shielded.mean_return == pytest.approx(alone.mean_return, rel=1e-12)
    assert shielded.episodes == 4200


def test_on_another_model_the_shield_learns_nothing_from_other_episodes():
    """Shared pools would see the larger noise in all their loops, and stay near the envelope."""
    noisier = SMALL.replace(noise_cov=1.5)
    result = evaluate(shield("threshold:1.2", SMALL, 32), noisier, 600, 100)
    assert (result.verdict, result.basis) == ("violated", "simulation")
    assert "differs from the shield's own in noise_cov" in result.reason
    assert (result.second_moment / result.envelope)[60:].mean() > 1.15


def test_the_stress_tests_copy_a_shield_s_episodes():
    result = evaluate(shield("dynamic:0.4", SMALL, 4), SMALL.replace(noise="uniform"), 300, 60)
    assert (result.verdict, result.basis) == ("met", "simulation")
    assert "left out" not in result.reason


def test_a_subclass_has_no_proof():
    class Thrifty(policies.Shielded):
        def predict(self, *arguments, **options):
            actions, state = super().predict(*arguments, **options)
            return 0 * actions, state

    assert evaluate(Thrifty(policies.Never(), SMALL, 2), SMALL, 100, 60).verdict == "violated"


def test_the_default_number_of_episodes_allows_for_the_copies(monkeypatch):
    safe, other = shield("never", SMALL), SMALL.replace(success_prob=0.7)
    assert episodes_with_copies(safe, SMALL.replace(initial_state=3), 400) is None
    assert 100 <= episodes_with_copies(safe, other, 400) < 5000
    monkeypatch.setattr("ett_gym.scoring._shields._BUDGET", 1e7)
    calls = []
    assert evaluate(safe, other, steps=10, progress=lambda *at: calls.append(at)).episodes < 100
    assert calls and evaluate(safe, other, 120, 10).episodes == 120
    table = evaluation.benchmark(other, ["always", "shielded:never"], steps=10, model=SMALL)
    assert str(table).startswith("20,000") and "shielded:never has fewer episodes" in str(table)


def test_intervals_come_from_whole_pools():
    """Over seeds, the 95% interval of a pool that moves as one must cover the mean."""
    safe = shield("never", SMALL, 32)
    found = [evaluate(safe, SMALL, 300, 40, seed).transmission_fraction for seed in range(40)]
    assert sum(each.low <= np.mean(found) <= each.high for each in found) >= 34
    assert np.mean([each.half_width for each in found]) < 3.5 * np.std(found)


def test_a_clustered_mean_is_that_of_the_clusters_means():
    values = np.random.default_rng(0).normal(size=(5, 12))
    mean = ClusteredMean()
    mean.add(values[:, :7].ravel(), 7)
    mean.add(values[:, 7:].ravel(), 5)
    assert mean.estimate().to_dict() == pytest.approx(mean_of(values.mean(axis=0)).to_dict())


def test_riding_the_envelope_raises_no_false_alarm_and_a_broken_proof_does(monkeypatch):
    safe = shield("never", SMALL, 8)
    assert {evaluate(safe, SMALL, 160, 60, seed).basis for seed in range(30)} == {"proof"}
    monkeypatch.setattr("ett_gym.decisions._window.least_slack", lambda *_: np.array([12.0]))
    result = evaluate(shield("never", SMALL), SMALL, 4096, 100)
    assert result.verdict == "violated" and "contradicts" in result.reason


def test_memory_does_not_grow_with_the_episodes():
    safe, peaks = shield("never", SMALL), []
    for episodes in (8192, 8192, 65_536):
        tracemalloc.start()
        evaluate(safe, SMALL, episodes, 5)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.2 * peaks[1]


def test_the_default_table_shields_the_value_rule_that_it_has_tuned(monkeypatch):
    from ett_gym import tuning

    calls, fit = [], tuning.fit_value_rule
    monkeypatch.setattr(tuning, "fit_value_rule", lambda *given: calls.append(1) or fit(*given))
    table = evaluation.benchmark(SMALL, ["shielded", "always", "value"], 500, 60)
    assert len(calls) == 1 and len(table.entries) == 3 and "forced" in str(table)
    assert table.to_frame().set_index("policy").basis["shielded"] == "proof"


@pytest.mark.slow
@pytest.mark.usefixtures("flat_prices")
def test_a_learner_that_returns_a_shield_is_shown_and_not_ranked(tmp_path):
    def learn(problem, steps, seed):
        return shield(policies.Never(), problem, 16)

    rows = {"mine": learn, "named": "shielded:threshold:1"}
    table = evaluation.compare(rows, [SMALL], 1, tmp_path, episodes=200, workers=0)
    assert [(row["basis"], row["shield_share"] > 0) for row in table.rows[:2]] == [
        ("proof", True)
    ] * 2
    assert "mine" not in table.scores and "named" in table.scores
    assert "mine is not ranked" in str(table) and "100.0% for mine" in str(table)
    assert policies.load(tmp_path / table.rows[0]["file"]).copies == 16


@pytest.mark.slow
def test_frontiers_and_pictures_take_a_shield(tmp_path):
    curves = evaluation.frontier(SMALL, ["always", "shielded:never"], episodes=100, steps=40)
    curves.save(tmp_path)
    assert "100.0%" in str(curves) and "shield_share" in (tmp_path / "frontier.csv").read_text()
    safe = shield("never", "scalar", 8)
    assert "packets in 400 steps" in evaluation.plot_episode(safe, SMALL).axes[0].get_title()
    assert evaluation.plot_policy(safe, SMALL).axes
