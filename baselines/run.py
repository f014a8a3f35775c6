"""Regenerate the leaderboard and the shipped weights from recipes.toml.

Run it from the checkout with the train extra installed. Finished training runs are kept under
--runs and are not repeated, so delete that folder to train afresh.
"""

import argparse
import json
import multiprocessing
import os
import platform
import statistics
import time
import tomllib
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from ett_gym import evaluate, policies, presets
from ett_gym._files import files
from ett_gym._support import versions
from ett_gym.evaluation import describe, lower_bound, make_policy

IDS = presets.ENV_IDS | presets.LINK_IDS
HERE = Path(__file__).parent
WEIGHTS = HERE.parent / "ett_gym" / "policies" / "weights"


def train_once(preset: str, algo: str, seed: int, folder: Path) -> None:
    from ett_gym.training import train

    if not (folder / "run.json").exists():
        train(preset, algo, seed=seed, out=folder, resume=(folder / "checkpoint.npz").exists())
        print(f"trained {folder.name}", flush=True)


def run_folder(runs: Path, preset: str, algo: str, seed: int) -> Path:
    return runs / f"{preset}-{algo}-{seed}"


def scores(policy: policies.Policy, preset: str) -> dict[str, Any]:
    result = evaluate(policy, preset)
    names = ("transmission_fraction", "mean_return", "peak_ratio", "verdict")
    return {name: getattr(result, name) for name in names}


def learner_rows(entry: dict[str, Any], preset: str, runs: Path) -> list[dict[str, Any]]:
    """Score every seed, and ship the median one by its own run's figures, not by these scores."""
    rows, ranked = [], []
    for seed in entry["seeds"]:
        folder = run_folder(runs, preset, entry["train"], seed)
        record = json.loads((folder / "run.json").read_text())
        policy = policies.load(folder / "policy.npz")
        rows.append({"seed": seed, "seconds": record["seconds"], **scores(policy, preset)})
        own = record["evaluation"]
        if record["met"] and own["verdict"] == "met":
            ranked.append((own["transmission_fraction"]["mean"], seed, policy))
    if not ranked:
        raise SystemExit(f"no {entry['name']} run met the objective on {preset}: nothing to ship")
    _, shipped, policy = sorted(ranked)[(len(ranked) - 1) // 2]
    policy.save(WEIGHTS / f"{preset}-{entry['train']}.npz")
    return [row | {"shipped": row["seed"] == shipped} for row in rows]


def rule_rows(entry: dict[str, Any], preset: str) -> list[dict[str, Any]]:
    started = time.perf_counter()
    try:
        policy = make_policy(entry["policy"], preset)
    except ValueError as error:
        print(f"{entry['name']} on {preset}: {error}", flush=True)
        return []
    seconds = time.perf_counter() - started
    return [
        {"setting": describe(entry["policy"], policy), "seconds": seconds, **scores(policy, preset)}
    ]


def entry_rows(entry: dict[str, Any], preset: str, runs: Path) -> list[dict[str, Any]]:
    """No rows means that no setting was shown to meet the objective."""
    with threadpool_limits(1):
        return learner_rows(entry, preset, runs) if "train" in entry else rule_rows(entry, preset)


def bound_of(preset: str) -> float | None:
    system = presets.resolve(preset)
    return lower_bound(system, 400) if all(loop.dimension == 1 for loop in system.loops) else None


def table_row(name: str, rows: list[dict[str, Any]]) -> str:
    def spread(key: str, digits: int) -> str:
        values = [row[key] for row in rows]
        if len(values) == 1:
            return f"{values[0]:.{digits}f} ± {values[0].half_width:.{digits}f}"
        return f"{statistics.mean(values):.{digits}f} (sd {statistics.stdev(values):.{digits}f})"

    if not rows:
        return f"| {name} | no setting is met | | | | | |"
    verdicts = [row["verdict"] for row in rows]
    verdict = verdicts[0] if len(rows) == 1 else f"{verdicts.count('met')} of {len(rows)} met"
    peak = max(row["peak_ratio"] for row in rows)
    cells = [
        name,
        f"`{rows[0]['setting']}`" if "setting" in rows[0] else "",
        spread("transmission_fraction", 4),
        spread("mean_return", 1),
        f"{peak:.3f}" if peak < 1000 else f"{peak:.0e}",
        verdict,
        f"{statistics.mean(row['seconds'] for row in rows):.0f}",
    ]
    return f"| {' | '.join(cells)} |"


def leaderboard(results: dict[str, Any]) -> str:
    lines = [
        "# Leaderboard",
        "",
        "Written by `python baselines/run.py`. The [method](README.md) explains each column.",
        "",
        f"Hardware: {results['hardware']}. Versions: "
        + ", ".join(f"{name} {version}" for name, version in results["versions"].items())
        + ".",
    ]
    for preset, board in results["presets"].items():
        lines += ["", f"## {IDS[preset]}", ""]
        if board["lower_bound"] is not None:
            lines += [
                f"No policy that meets the objective sends less than {board['lower_bound']:.4f}.",
                "",
            ]
        lines += ["| entry | setting | fraction sent | return | peak ratio | verdict | seconds |"]
        lines += ["|---|---|--:|--:|--:|---|--:|"]
        for name, rows in board["entries"].items():
            lines.append(table_row(name, rows))
            for row in rows:
                if row.get("shipped"):
                    setting = {"setting": name.lower()}
                    lines.append(
                        table_row(f"{name}, shipped (seed {row['seed']})", [row | setting])
                    )
    return "\n".join(lines) + "\n"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=Path, default=HERE.parent / "runs" / "baselines")
    parser.add_argument("--workers", type=int, default=os.cpu_count())
    options = parser.parse_args()
    entries = tomllib.loads((HERE / "recipes.toml").read_text())["entry"]
    work = [
        (entry, name)
        for name in IDS
        for entry in entries
        if name in entry.get("presets", presets.ENV_IDS)
    ]

    with ProcessPoolExecutor(options.workers, multiprocessing.get_context("spawn")) as pool:
        jobs = [
            pool.submit(
                train_once,
                name,
                entry["train"],
                seed,
                run_folder(options.runs, name, entry["train"], seed),
            )
            for entry, name in reversed(work)  # The longest first.
            for seed in entry.get("seeds", [])
        ]
        for job in jobs:
            job.result()
        rows = [pool.submit(entry_rows, entry, name, options.runs) for entry, name in work]
        boards: dict[str, Any] = {
            name: {"lower_bound": bound_of(name), "entries": {}} for name in IDS
        }
        for (entry, name), job in zip(work, rows, strict=True):
            boards[name]["entries"][entry["name"]] = job.result()
    results = {
        "format": "ett-gym leaderboard",
        "version": 1,
        "hardware": f"{os.cpu_count()} {platform.machine()} cores, {options.workers} runs at once",
        "versions": versions("stable-baselines3", "torch"),
        "presets": boards,
    }
    files.write_atomically(HERE / "scores.json", files.to_json(results))
    files.write_atomically(HERE / "LEADERBOARD.md", leaderboard(results))


if __name__ == "__main__":
    main()
