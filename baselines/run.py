"""Regenerate the leaderboard and the shipped weights from recipes.toml.

Run `python -m baselines.run` in the checkout, with the train extra installed. Finished training
runs are kept under --runs and are not repeated, so delete that folder to train afresh.
"""

import argparse
import collections
import functools
import os
import platform
import statistics
import time
import tomllib
from pathlib import Path
from typing import Any

from ett_gym import SharedLink, evaluate, policies, presets
from ett_gym._files import files
from ett_gym._support import figures, parallel, versions
from ett_gym.evaluation import compare, describe, imported_learner, lower_bound, make_policy
from ett_gym.evaluation._compare import LEADERBOARD_FILE, LEADERBOARD_FORMAT
from ett_gym.evaluation._comparison import median_parity
from experiments import pendulum

IDS = presets.IDS
SEED = 1000
"""Tunes and scores the rules, and scores the shipped networks. No setting was chosen on it."""
SCORES = "transmission_fraction", "mean_return", "peak_ratio", "verdict"
RUN = "seed", "seconds", "score", "guard_share", "priced_cost", "steps_to_parity", *SCORES
Entry = Row = dict[str, Any]
NOTES = {
    "dynamic programming": (
        "Dynamic programming has the best return, not the fewest sends. The reward charges each "
        "episode that passes the envelope, while the objective bounds only the mean."
    ),
    "central scheduler": "The central scheduler sees every loop, and so has no rank.",
}
HERE = Path(__file__).parent
WEIGHTS = HERE.parent / "ett_gym" / "policies" / "weights"


def scores(
    policy: policies.Policy, problem: presets.ProblemLike, seed: int = SEED
) -> dict[str, Any]:
    result = evaluate(policy, problem, seed=seed)
    return {name: getattr(result, name) for name in SCORES}


def presets_of(entry: Entry) -> list[str]:
    return entry.get("presets", list(presets.ENV_IDS))


def learner_runs(entries: list[Entry], runs: Path, workers: int) -> list[Row]:
    """Each seed's own scores. Entries with the same tasks and seeds share one comparison."""
    groups = collections.defaultdict(dict)
    for entry in entries:
        learner = imported_learner(entry["learner"]) if "learner" in entry else entry["policy"]
        groups[tuple(presets_of(entry)), tuple(entry["seeds"])][entry["name"]] = learner
    found = []
    for number, ((tasks, seeds), learners) in enumerate(groups.items()):
        folder = runs / f"comparison-{number}"
        table = compare(learners, tasks, seeds, folder, workers=workers)
        print(table, flush=True)
        for row, seconds in zip(table.rows, table.seconds, strict=True):
            if row["status"] != "ok":
                raise SystemExit(f"{row['policy']} failed on {row['task']}: {row['reason']}")
            if row["policy"] in learners:
                weights = folder / "cells" / f"{row['cell']:05d}.npz"
                found.append(row | {"seconds": seconds, "weights": weights})
    return found


def learner_rows(entry: Entry, preset: str, runs: list[Row]) -> list[Row]:
    """The median seed of our own learners is shipped, and scored again on other episodes."""
    runs = [run for run in runs if (run["policy"], run["task"]) == (entry["name"], preset)]
    rows, networks = [], {run["seed"]: policies.load(run["weights"]) for run in runs}
    for run in runs:
        before = scores(networks[run["seed"]].uncalibrated(), preset, run["seed"])
        rows.append({name: run[name] for name in RUN} | {"uncalibrated": before})
    if "policy" in entry:
        met = sorted((row for row in rows if row["score"]), key=lambda row: row[SCORES[0]])
        if not met:
            raise SystemExit(f"no {entry['name']} run is met on {preset}: nothing to ship")
        median = met[(len(met) - 1) // 2]
        network, algo = networks[median["seed"]], entry["policy"].removeprefix("train:")
        network.save(WEIGHTS / f"{preset}-{algo}.npz")
        median["rescored"] = scores(network, preset)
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


def entry_rows(entry: Entry, preset: str, runs: list[Row]) -> list[Row]:
    """No rows means that no setting was shown to meet the objective."""
    return learner_rows(entry, preset, runs) if "seeds" in entry else rule_rows(entry, preset)


def table_row(name: str, rows: list[Row], has_curves: bool = False) -> str:
    def spread(key: str, digits: int) -> str:
        values = [row[key] for row in rows]
        if len(values) == 1:
            return values[0].shown(digits).strip()
        return f"{statistics.mean(values):.{digits}f} (sd {statistics.stdev(values):.{digits}f})"

    if not rows:
        return f"| {name} | no setting is met | | | | | | |"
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
        median_parity(rows) if has_curves else "",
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
        heads = "fraction sent | return | peak ratio | verdict | seconds | steps to parity"
        lines += [f"| entry | setting | {heads} |", "|---|---|--:|--:|--:|---|--:|--:|"]
        for name, rows in board["entries"].items():
            has_curves = any(row.get("priced_cost") is not None for row in rows)
            lines.append(table_row(name, rows, has_curves))
            if before := [row | row["uncalibrated"] for row in rows if "uncalibrated" in row]:
                lines.append(table_row(f"{name}, before its calibration", before))
            for row in (row for row in rows if row.get("shipped")):
                shipped = row | row["rescored"] | {"setting": name.lower()}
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
    runs = learner_runs([e for e in entries if "seeds" in e], options.runs, options.workers)
    work = [(entry, name) for name in IDS for entry in entries if name in presets_of(entry)]
    jobs = [functools.partial(entry_rows, *each, runs) for each in work]
    longest_first = dict(reversed(list(enumerate(jobs))))
    rows = dict(parallel.run_jobs(longest_first, options.workers))
    boards: dict[str, Any] = {
        name: {"lower_bound": lower_bound(presets.resolve(name), 400), "entries": {}}
        for name in IDS
    }
    for index, (entry, name) in enumerate(work):
        boards[name]["entries"][entry["name"]] = rows[index]
    results = {
        "format": "ett-gym leaderboard",
        "version": 2,
        "hardware": f"{os.cpu_count()} {platform.machine()} cores, {options.workers} runs at once",
        "versions": versions("stable-baselines3", "torch"),
        "seed": SEED,
        "presets": boards,
        "pendulum": pendulum.results(options.runs, options.workers),
    }
    curves = options.runs / "comparison-0" / "curves.png"
    files.write_atomically(HERE / "curves.png", curves.read_bytes())
    stored = [{name: run[name] for name in ("task", "policy", "status", *RUN)} for run in runs]
    record = {"format": LEADERBOARD_FORMAT, "version": 1, "rows": stored}
    files.write_atomically(LEADERBOARD_FILE, files.to_json(record))
    files.write_atomically(HERE / "scores.json", files.to_json(results))
    files.write_atomically(HERE / "LEADERBOARD.md", leaderboard(results))


if __name__ == "__main__":
    main()
