"""The leaderboard's tables for the tasks whose objective is a cost."""

import statistics
from typing import Any

from ett_gym import presets
from ett_gym._support import Estimate
from ett_gym.evaluation._comparison import median_parity
from ett_gym.evaluation._cost_table import shown_bound
from ett_gym.tuning import is_optimum_known

TASKS = presets.COST_IDS | presets.COST_LINK_IDS
SCORES = "total_cost", "control_cost", "transmission_fraction", "verdict"
RUN = "seed", "seconds", "score", "guard_share", "priced_cost", "steps_to_parity", *SCORES
RUN += "objective", "lower_bound", "gap", "raw_fraction", "raw_total_cost", "raw_verdict"
Row = dict[str, Any]


def _mean(value: float | dict[str, float]) -> float:
    return value["mean"] if isinstance(value, dict) else value


def _shown(rows: list[Row], key: str) -> str:
    if isinstance(rows[0][key], dict):
        return Estimate(*rows[0][key].values()).shown(4).strip()
    values = [row[key] for row in rows]
    spread = f" (sd {statistics.stdev(values):.4f})" if len(values) > 1 else ""
    return f"{statistics.mean(values):.4f}{spread}"


def _line(name: str, rows: list[Row], bound: float) -> str:
    """Only a run whose cost is bounded has one to show."""
    if not rows:
        return f"| {name} | does not apply |"
    bounded = [row for row in rows if row["verdict"] == "bounded"]
    cells = [name, f"`{rows[0]['setting']}`" if rows[0].get("setting") else "", "", "", ""]
    if bounded:
        gap = statistics.mean(_mean(row["total_cost"]) for row in bounded) / bound - 1
        sent = _shown(bounded, "transmission_fraction")
        cells[2:] = _shown(bounded, "total_cost"), f"{gap:z.1%}", sent
    is_learned = "seed" in rows[0]
    cells.append(f"{len(bounded)} of {len(rows)} bounded" if is_learned else rows[0]["verdict"])
    cells.append(f"{statistics.mean(row['seconds'] for row in rows):.0f}")
    cells.append(median_parity(rows) if "steps_to_parity" in rows[0] else "")
    return f"| {' | '.join(cells)} |"


def _before_calibration(row: Row) -> Row:
    raw = {"total_cost": row["raw_total_cost"], "transmission_fraction": row["raw_fraction"]}
    return {"seed": row["seed"], "seconds": row["seconds"], "verdict": row["raw_verdict"], **raw}


def markdown(preset: str, board: dict[str, Any]) -> list[str]:
    """``board`` is in JSON's types."""
    bound = board["lower_bound"]
    name = "optimum" if is_optimum_known(presets.resolve(preset)) else "lower bound"
    lines = [
        f"No policy has a total cost under {shown_bound(bound)}, the {name}.",
        "",
        "| entry | setting | total cost | gap | fraction sent | verdict | seconds "
        "| steps to parity |",
        "|---|---|--:|--:|--:|---|--:|--:|",
    ]
    for entry, rows in board["entries"].items():
        lines.append(_line(entry, rows, bound))
        if before := [_before_calibration(row) for row in rows if row.get("raw_verdict")]:
            lines.append(_line(f"{entry}, before its calibration", before, bound))
    return lines
