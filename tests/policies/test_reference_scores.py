"""Scores of the simple rules, against reference values.

The values come from a separate prototype of the paper's model and of these rules, and not from this
package. They are Monte Carlo estimates, hence the tolerances.
"""

import pytest
from support import scalar_problem

from ett_gym import evaluate, policies
from ett_gym.evaluation import make_policy


@pytest.mark.slow
@pytest.mark.parametrize(
    ("preset", "name", "score", "fraction", "verdict", "peak"),
    [
        ("scalar", "always", -409.8, 1, "met", None),
        ("scalar", "periodic:4", None, 0.25, "violated", None),
        ("scalar", "paper:3", -71.3, 0.1477, "met", None),
        ("scalar", "paper", -66.5, 0.1249, "met", None),
        ("scalar", "threshold:0.8", -56.2, 0.088, "met", 0.945),
        ("scalar", "optimal", -50.9, 0.078, "met", None),
        ("planar", "paper", -229.3, 0.564, "met", None),
        ("planar", "exact", -53.8, 0.116, "met", None),
        ("planar", "threshold:1", -38.0, 0.060, "met", None),
        ("reactor", "paper", -261, 0.652, "met", None),
        ("reactor", "exact", -70.9, 0.152, "violated", 1.03),
        ("reactor", "threshold:0.8", -43.9, 0.085, "met", None),
        ("bursty", "paper", -86.8, 0.144, "violated", 1.22),
        ("bursty", "threshold:0.6", -80.9, 0.147, "met", None),
    ],
)
def test_reference_rows(preset, name, score, fraction, verdict, peak):
    result = evaluate(make_policy(name, preset), preset)
    assert result.verdict == verdict
    assert result.transmission_fraction == pytest.approx(fraction, abs=0.001)
    if score is not None:
        assert result.mean_return == pytest.approx(score, abs=0.3 + result.mean_return.half_width)
    if peak is not None:
        assert result.peak_ratio == pytest.approx(peak, abs=0.03)


def test_period_four_is_met_on_a_perfect_link():
    assert evaluate(policies.Periodic(4), scalar_problem(p=1)).verdict == "met"
