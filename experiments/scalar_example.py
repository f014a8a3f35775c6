"""The paper's scalar example: second moments, and running fractions against its bound."""

from matplotlib.figure import Figure

from ett_gym import analysis, policies, presets
from experiments._common import draw_fractions, draw_moments, new_figure, score


def draw() -> Figure:
    problem = presets.scalar()
    perfect = problem.replace(success_prob=1)
    results = score(
        {
            "D = 1": (policies.EventTriggered(problem, 1), problem),
            "D = 3": (policies.EventTriggered(problem, 3), problem),
            "D = 1, p = 1": (policies.EventTriggered(perfect, 1), perfect),
            "period 4": (policies.Periodic(4), problem),
        }
    )
    figure, (moments, fractions) = new_figure(1, 2)
    draw_moments(moments, {name: results[name] for name in ("D = 1", "D = 3")})
    bound = analysis.transmission_bound(problem)
    fractions.axhline(bound, color="k", linestyle="--", label="the paper's bound for D = 1")
    draw_fractions(fractions, results)
    fractions.legend(loc="upper right", bbox_to_anchor=(1, 0.92), ncols=2)
    return figure
