"""Regenerate the leaderboard and the shipped weights from recipes.toml.

Run `python -m baselines.run` in the checkout, with the train extra installed. Finished training
runs are kept under --runs and are not repeated, so delete that folder to train afresh.
"""

import argparse
import functools
import json
import os
import platform
import statistics
import time
import tomllib
from pathlib import Path
from typing import Any

from ett_gym import SharedLink, evaluate, policies, presets
from ett_gym._files import files
from ett_gym._support import Estimate, figures, parallel, versions
from ett_gym.evaluation import describe, lower_bound, make_policy
from experiments import pendulum

IDS = presets.IDS
SEED = 1000
"""Tunes and scores the rules, and scores the shipped networks. No setting was chosen on it."""
SCORES = "transmission_fraction", "mean_return", "peak_ratio", "verdict"
NOTES = {
    "dynamic programming": (
        "Dynamic programming has the best return, not the fewest sends. The reward charges each "
        "episode that passes the envelope, while the objective bounds only the mean."
    ),
    "central scheduler": "The central scheduler sees every loop, and so has no rank.",
}
HERE = Path(__file__).parent
WEIGHTS = HERE.parent / "ett_gym" / "policies" / "weights"


def train_once(preset: str, algo: str, seed: int, folder: Path) -> None:
    from ett_gym.training import train

    if not (folder / "run.json").exists():
        train(preset, algo, seed=seed, out=folder, resume=(folder / "checkpoint.npz").exists())
        print(f"trained {folder.name}", flush=True)


def run_folder(runs: Path, preset: str, algo: str, seed: int) -> Path:
    return runs / f"{preset}-{algo}-{seed}"


def scores(
    policy: policies.Policy, problem: presets.ProblemLike, seed: int = SEED
) -> dict[str, Any]:
    result = evaluate(policy, problem, seed=seed)
    return {name: getattr(result, name) for name in SCORES}


def learner_rows(entry: dict[str, Any], preset: str, runs: Path) -> list[dict[str, Any]]:
    """Each seed's own final scores. The median is shipped, and scored again on other episodes."""
    rows, ranked = [], []
    for seed in entry["seeds"]:
        folder = run_folder(runs, preset, entry["train"], seed)
        record = json.loads((folder / "run.json").read_text())
        policy, own = policies.load(folder / "policy.npz"), record["evaluation"]
        row = {"seed": seed, "seconds": record["seconds"], **{name: own[name] for name in SCORES}}
        row |= {name: Estimate(*row[name].values()) for name in SCORES[:2]}
        rows.append(row | {"uncalibrated": scores(policy.uncalibrated(), preset, seed)})
        if record["met"] and own["verdict"] == "met":
            ranked.append((row["transmission_fraction"], len(rows) - 1, policy))
    if not ranked:
        raise SystemExit(f"no {entry['name']} run met the objective on {preset}: nothing to ship")
    _, place, policy = sorted(ranked)[(len(ranked) - 1) // 2]
    policy.save(WEIGHTS / f"{preset}-{entry['train']}.npz")
    rows[place]["rescored"] = scores(policy, preset)
    return [row | {"shipped": "rescored" in row} for row in rows]


def rule_rows(entry: dict[str, Any], preset: str) -> list[dict[str, Any]]:
    started, problem = time.perf_counter(), presets.resolve(preset)
    if entry.get("central"):
        problem = SharedLink(problem.loops)
    try:
        policy = make_policy(entry["policy"], problem, seed=SEED)
    except ValueError as error:
        print(f"{entry['name']} on {preset}: {error}", flush=True)
        return []
    seconds = time.perf_counter() - started
    return [
        {
            "setting": describe(entry["policy"], policy),
            "seconds": seconds,
            **scores(policy, problem),
        }
    ]


def entry_rows(entry: dict[str, Any], preset: str, runs: Path) -> list[dict[str, Any]]:
    """No rows means that no setting was shown to meet the objective."""
    return learner_rows(entry, preset, runs) if "train" in entry else rule_rows(entry, preset)


def table_row(name: str, rows: list[dict[str, Any]]) -> str:
    def spread(key: str, digits: int) -> str:
        values = [row[key] for row in rows]
        if len(values) == 1:
            return values[0].shown(digits).strip()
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
        "Written by `python -m baselines.run`. The [method](README.md) explains each column.",
        "",
        f"Hardware: {results['hardware']}. Versions: "
        + ", ".join(f"{name} {version}" for name, version in results["versions"].items())
        + ".",
    ]
    for preset, board in results["presets"].items():
        lines += ["", f"## {IDS[preset]}", ""]
        if board["lower_bound"] is not None:
            lines += [
                f"No policy that meets the objective sends less than "
                f"{figures.rounded_down(board['lower_bound'], 4)}.",
                "",
            ]
        lines += ["| entry | setting | fraction sent | return | peak ratio | verdict | seconds |"]
        lines += ["|---|---|--:|--:|--:|---|--:|"]
        for name, rows in board["entries"].items():
            lines.append(table_row(name, rows))
            for row in (row for row in rows if row.get("shipped")):
                before = [each | each["uncalibrated"] for each in rows]
                shipped = row | row["rescored"] | {"setting": name.lower()}
                lines.append(table_row(f"{name}, before its calibration", before))
                lines.append(table_row(f"{name}, shipped (seed {row['seed']})", [shipped]))
        lines += [line for name in NOTES if name in board["entries"] for line in ("", NOTES[name])]
    lines += ["", f"## {presets.PENDULUM_ID}", "", *pendulum.markdown(results["pendulum"])]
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

    def run_all(jobs: list[Any]) -> list[Any]:
        found = dict(parallel.run_jobs(dict(enumerate(jobs)), options.workers))
        return [found[index] for index in range(len(jobs))]

    work.reverse()  # The longest first.
    trainings = [
        (name, entry["train"], seed) for entry, name in work for seed in entry.get("seeds", [])
    ]
    run_all(
        [
            functools.partial(train_once, *each, run_folder(options.runs, *each))
            for each in trainings
        ]
    )
    rows = run_all([functools.partial(entry_rows, *each, options.runs) for each in work])
    boards: dict[str, Any] = {
        name: {"lower_bound": lower_bound(presets.resolve(name), 400), "entries": {}}
        for name in IDS
    }
    for (entry, name), found in reversed(list(zip(work, rows, strict=True))):
        boards[name]["entries"][entry["name"]] = found
    results = {
        "format": "ett-gym leaderboard",
        "version": 1,
        "hardware": f"{os.cpu_count()} {platform.machine()} cores, {options.workers} runs at once",
        "versions": versions("stable-baselines3", "torch"),
        "seed": SEED,
        "presets": boards,
        "pendulum": pendulum.results(options.runs, options.workers),
    }
    files.write_atomically(HERE / "scores.json", files.to_json(results))
    files.write_atomically(HERE / "LEADERBOARD.md", leaderboard(results))


if __name__ == "__main__":
    main()
