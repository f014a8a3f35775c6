"""How many Scalar loops each scheduler can carry on one slot."""

from matplotlib.figure import Figure

from ett_gym import presets
from ett_gym.evaluation import Evaluation, benchmark
from experiments._common import new_figure

MOST_LOOPS = 10


def draw() -> Figure:
    figure, (panel,) = new_figure(size=(8, 4))
    curves: dict[str, dict[int, float]] = {
        name: {} for name in ("value", "error", "age", "round-robin")
    }
    carrying = list(curves)
    for loops in range(2, MOST_LOOPS + 1):
        # Near the limit the answer turns on the band's width, so those get all the episodes.
        met: dict[str, Evaluation] = {}
        for episodes in (20_000,) if loops > 7 else (4000, 20_000):
            open_ = [name for name in carrying if name not in met]
            table = benchmark(presets.fleet(loops), open_, episodes)
            met |= {
                e.name.partition(":")[0]: e.result
                for e in table.entries
                if e.result.verdict == "met"
            }
        for name, result in met.items():
            curves[name][loops] = result.transmission_fraction
        print(
            f"{loops} loops:",
            ", ".join(f"{name} {curves[name][loops]:.4f}" for name in met),
            flush=True,
        )
        for name, reason in table.skipped.items():
            print(f"  {name}: {reason}")
        if not (carrying := [name for name in carrying if name in met]):
            break
    for name, curve in curves.items():
        panel.plot(
            list(curve), list(curve.values()), "o-", label=f"{name}: up to {max(curve, default=0)}"
        )
    counts = range(2, MOST_LOOPS + 1)
    panel.plot(counts, [1 / loops for loops in counts], "k--", label="every slot used")
    panel.set(
        xlabel="loops on one slot", ylabel="fraction sent per loop, objective met", ylim=(0, 0.4)
    )
    panel.legend()
    return figure
