"""PPO on ETT/Pendulum-v0, with the controller and without, against the tuned triggers."""

import functools
import json
import statistics
import time
from pathlib import Path
from typing import Any

import gymnasium as gym
from matplotlib.figure import Figure

from ett_gym import presets
from ett_gym._files import files
from ett_gym._support import Estimate
from ett_gym._workers import parallel
from ett_gym.wrappers import trade_off
from experiments._common import new_figure

SEEDS, REPORT_SEED = range(11, 16), 2000
LEARNERS: dict[str, tuple[int, dict[str, Any]]] = {
    "PPO": (800_000, {"transmit_cost": 1.0}),
    "PPO without the controller": (800_000, {"transmit_cost": 0.12, "controller": None}),
}
ROOT = Path(__file__).parents[1]
RUNS, SCORES = ROOT / "runs" / "baselines", ROOT / "baselines" / "scores.json"


def _train(name: str, seed: int, path: Path) -> None:
    from examples.pendulum_ppo import trained

    if not path.exists():
        started, (steps, keywords) = time.perf_counter(), LEARNERS[name]
        weights = trained(steps, seed, **keywords).policy.state_dict()
        arrays = {key: tensor.numpy() for key, tensor in weights.items()}
        header = {"seconds": time.perf_counter() - started}
        files.write_atomically(path, files.pack_record("pendulum weights", 1, header, arrays))


def results(runs: Path = RUNS, workers: int | None = None) -> dict[str, Any]:
    """The trade-off in JSON's types. What ``runs`` already holds is not computed again."""
    if (stored := runs / "pendulum.json").exists():
        return json.loads(stored.read_text())
    import torch

    from examples.pendulum_ppo import trained

    paths = {
        (name, seed): runs / f"pendulum-{number}-{seed}.npz"
        for number, name in enumerate(LEARNERS)
        for seed in SEEDS
    }
    jobs = [functools.partial(_train, *key, path) for key, path in paths.items()]
    dict(parallel.run_jobs(dict(enumerate(jobs)), parallel.checked_workers(workers)))
    players, seconds = {}, {}
    for (name, seed), path in paths.items():
        header, arrays = files.unpack_record(path.read_bytes(), "pendulum weights", 1)
        model, label = trained(0, seed, **LEARNERS[name][1]), f"{name}, seed {seed}"
        model.policy.load_state_dict({key: torch.tensor(a) for key, a in arrays.items()})
        players[label] = model, gym.make(presets.PENDULUM_ID, **LEARNERS[name][1]).spec
        seconds[label] = header["seconds"]
    table = trade_off(presets.PENDULUM_ID, players, seed=REPORT_SEED, workers=workers)
    files.write_atomically(stored, files.to_json(table.to_dict() | {"seconds": seconds}))
    return json.loads(stored.read_text())


def markdown(table: dict[str, Any]) -> list[str]:
    lines = [
        f"Here `met` means a mean return above {table['floor']:.1f}, which is 10% below always "
        f"transmitting, over {table['episodes']:,} episodes, if none can return less than "
        f"{table['worst_return']:.0f}.",
        "",
        "| entry | fraction sent | task return | margin | verdict | seconds |",
        "|---|--:|--:|--:|---|--:|",
    ]
    for row in table["entries"]:
        cells = [
            Estimate(*row["transmission_fraction"].values()).shown(4).strip(),
            *(
                Estimate(*row[key].values()).shown_with_limits(1)
                for key in ("task_return", "margin")
            ),
        ]
        seconds = f"{table['seconds'][row['name']]:.0f}" if row["name"] in table["seconds"] else ""
        lines.append(f"| {' | '.join([row['name'], *cells, row['verdict'], seconds])} |")
    return lines


def draw() -> Figure:
    table = json.loads(SCORES.read_text())["pendulum"]
    figure, (panel,) = new_figure(size=(8, 4.2))
    for family, curve in table["curves"].items():
        points = (
            [point[key] for point in curve] for key in ("transmission_fraction", "task_return")
        )
        panel.plot(*points, ".-", label=f"{family}, in tuning")
    for name in LEARNERS:
        rows = [row for row in table["entries"] if row["name"].startswith(f"{name},")]
        sent, returns = (
            [row[key]["mean"] for row in rows] for key in ("transmission_fraction", "task_return")
        )
        met = sum(row["verdict"] == "met" for row in rows)
        print(f"{name}: sends {statistics.mean(sent):.4f}, {met} of {len(rows)} met")
        panel.plot(sent, returns, "o", label=name)
    panel.axhline(table["floor"], color="k", linestyle="--", label="least return")
    panel.set(xlabel="fraction sent", ylabel="task return", xlim=(0, 1.02), ylim=(-230, -145))
    panel.legend(loc="lower right")
    return figure
