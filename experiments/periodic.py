"""Period 4 works on a perfect link and fails on a lossy one."""

from matplotlib.figure import Figure

from ett_gym import analysis, policies, presets
from experiments._common import draw_moments, new_figure, score


def draw() -> Figure:
    lossy = presets.scalar()
    perfect = lossy.replace(success_prob=1)
    runs = {
        "period 4, p = 0.6": (policies.Periodic(4), lossy),
        "period 4, p = 1": (policies.Periodic(4), perfect),
        "event-triggered, D = 1, p = 1": (policies.EventTriggered(perfect), perfect),
    }
    figure, (panel,) = new_figure(size=(7, 4))
    draw_moments(panel, score(runs))
    print(f"exact limit for period 4, p = 0.6: {analysis.limit_second_moment(lossy, 4):.2f}")
    return figure
