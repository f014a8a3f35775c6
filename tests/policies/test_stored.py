"""Each of our rules comes back from its file."""

import numpy as np
import pytest

from ett_gym import ProblemSet, evaluate, policies, presets
from ett_gym._files import files

NEAR = ProblemSet.near("scalar")
VALUE = policies.ValueOfInformation("hold", np.linspace(0.01, 0.1, 50), send_prob=0.525)
TUNED = {"prices": [[0.2, 0.4]], "send_probs": [0.7]}
RULES = [
    (VALUE, "hold"),
    (policies.Ledger("hold", policies.pretrained("hold")), "hold"),
    (policies.Calibrated(policies.Adaptive(NEAR, prices=[0.2, 0.3, 0.4]), NEAR, [1, 2]), NEAR),
    (policies.FittedThreshold("scalar", [0.01, 0.05]), "scalar"),
    (policies.Threshold(1 / 30), "scalar"),
    (policies.Relative(0.1, 0.02), "scalar"),
    (policies.Dynamic(0.02, 0.1, 0.9, 2), "scalar"),
    (policies.Stochastic(0.05), "scalar"),
    (policies.AgeOfInformation(4), "scalar"),
    (policies.Periodic(3), "scalar"),
    (policies.ExactLookahead("planar", 2), "planar"),
    (policies.Priority("fleet", **TUNED), "fleet"),
    (policies.Priority("fleet", "age", 9), "fleet"),
    (policies.RoundRobin("fleet", 9), "fleet"),
    (policies.Token("contention", **TUNED), "contention"),
    (policies.Aloha("contention", 0.05, 0.3), "contention"),
    (policies.Oldest("contention", 5), "contention"),
]


@pytest.mark.parametrize(("rule", "problem"), RULES, ids=lambda value: type(value).__name__)
def test_a_rule_scores_the_same_from_its_file(rule, problem, tmp_path):
    rule.save(path := tmp_path / "rule.npz")
    assert repr(policies.load(path)) == repr(rule)
    stored, own = (evaluate(each, problem, 20, 120) for each in (path, rule))
    assert stored.to_dict() == own.to_dict() and own.transmission_fraction > 0


def test_a_tuned_rule_shows_its_whole_recipe():
    assert "send_prob=0.525" in repr(VALUE)


def test_code_of_one_s_own_is_not_saved(tmp_path):
    class Mine(policies.Threshold):
        pass

    for policy in (Mine(1), policies.Ledger("scalar", lambda seen: seen[..., 1] > 1)):
        with pytest.raises(ValueError, match="code of your own"):
            policy.save(tmp_path / "rule.npz")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("version", "record", "cause"),
    [
        (4, {}, "Upgrade"),
        (1, 7, "needs its name"),
        (1, {"rule": "os.system", "arguments": {}}, "unknown rule"),
        (1, {"rule": "Threshold", "arguments": {"height": 1}}, "not the arguments"),
        (1, {"rule": "Threshold", "arguments": {"level": -1}}, "zero or more"),
        (1, {"rule": "Ledger", "arguments": {"problem": "other.toml"}}, "must be a table"),
        (1, {"rule": "Network", "arguments": {"file": "AAAA"}}, "not a readable"),
        (1, {"rule": "Team", "arguments": {"link": presets.fleet().to_dict()}}, "not the arg"),
    ],
)
def test_a_bad_file_is_refused(version, record, cause, tmp_path):
    content = files.pack_record("ett-gym rule", version, {"policy": record}, {})
    (tmp_path / "rule.npz").write_bytes(content)
    with pytest.raises(ValueError, match=f"rule.npz: .*{cause}"):
        policies.load(tmp_path / "rule.npz")
