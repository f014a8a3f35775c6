"""Regenerate the leaderboard and the shipped weights from recipes.toml.

Run `python -m baselines.run` in the checkout, with the train extra installed. Finished training
runs are kept under --runs and are not repeated, so delete that folder to train afresh. With --keep,
a learner's rows and weights stay as they are wherever scores.json has them. With --only, all but
the entries that are named stay as they are, and with --task all but those tasks.
"""

import argparse
import collections
import functools
import json
import os
import platform
import statistics
import time
import tomllib
from pathlib import Path
from typing import Any

from baselines import costs
from ett_gym import Problem, ProblemSet, SharedLink, analysis, evaluate, policies, presets, shield
from ett_gym._files import files
from ett_gym._support import Estimate, figures, versions
from ett_gym._workers import parallel
from ett_gym.evaluation import compare, describe, lower_bound, make_policy
from ett_gym.evaluation._cells import RAW_COLUMNS, SET_COLUMNS
from ett_gym.evaluation._compare import LEADERBOARD_FILE, LEADERBOARD_FORMAT
from ett_gym.evaluation._comparison import median_parity
from experiments import pendulum

IDS = presets.IDS
SEED = 1000
"""Tunes and scores the rules, and scores the shipped networks. No setting was chosen on it."""
SCORES = "transmission_fraction", "mean_return", "peak_ratio", "verdict"
SETTLED = "settled_fraction", "settled_ratio"
OF_A_SET = *SET_COLUMNS, "held_out_fraction", *SETTLED
RUN = "seed", "seconds", "score", "guard_share", "priced_cost", "steps_to_parity", *SCORES
RUN += *SETTLED, *RAW_COLUMNS, "unguarded_verdict"
Entry = Row = dict[str, Any]
NOTES = {
    "shielded silence": (
        "A shielded row gives the share of the sends that its shield forced. It does not rank the "
        "policy inside, as even silence can do well there."
    ),
    "dynamic programming": (
        "Dynamic programming has the best return, not the fewest sends. The reward charges each "
        "episode that passes the envelope, while the objective bounds only the mean."
    ),
    "informed": "Informed is an oracle that knows which problem it is in, so it is not ranked.",
    "central scheduler": "The central scheduler sees every loop, so it is not ranked.",
}
HERE = Path(__file__).parent
WEIGHTS = HERE.parent / "ett_gym" / "policies" / "weights"


def scores(policy: Any, problem: presets.ProblemLike, seed: int = SEED) -> Row:
    found = evaluate(policy, problem, seed=seed).scores
    if "total_cost" in found:
        return {name: found[name] for name in costs.SCORES}
    names = *SCORES, *(OF_A_SET if "members" in found else ()), "shield_share"
    return {name: found[name] for name in names if name in found}


def near(policy: Any, preset: str) -> Row:
    """The worst peak on a single loop and its neighbours. A shield is not scored on a set."""
    problem = presets.resolve(preset)
    if not isinstance(problem, Problem) or isinstance(policy, policies.Shielded):
        return {}
    return {"near_peak": evaluate(policy, ProblemSet.near(problem), seed=SEED).peak_ratio}


def presets_of(entry: Entry) -> list[str]:
    return entry.get("presets", [*presets.ENV_IDS, *(presets.SET_IDS if entry.get("sets") else ())])


def learner_runs(work: list[tuple[Entry, str]], runs: Path, workers: int) -> list[Row]:
    """Each seed's own scores. Learners with the same tasks, seeds and steps share a comparison."""
    groups = collections.defaultdict(dict)
    for entry in {id(entry): entry for entry, _ in work}.values():
        tasks = tuple(preset for other, preset in work if other is entry)
        learner = entry["learner"] if "learner" in entry else entry["policy"]
        groups[tasks, tuple(entry["seeds"]), entry.get("steps")][entry["name"]] = learner
    found = []
    for (tasks, seeds, steps), learners in groups.items():
        folder = runs / "-".join([tasks[0], *learners]).replace(" ", "-")
        table = compare(learners, tasks, seeds, folder, train_steps=steps, workers=workers)
        print(table, flush=True)
        if "DQN" in learners:
            files.write_atomically(HERE / "curves.png", (folder / "curves.png").read_bytes())
        for row, seconds in zip(table.rows, table.seconds, strict=True):
            if row["status"] != "ok":
                raise SystemExit(f"{row['policy']} failed on {row['task']}: {row['reason']}")
            if row["policy"] in learners:
                found.append(row | {"seconds": seconds, "weights": folder / row["file"]})
    return found


def median_of(rows: list[Row]) -> Row:
    if not (met := sorted((row for row in rows if row["score"]), key=lambda row: row[SCORES[0]])):
        raise SystemExit("a learner has no run that is met")
    return met[(len(met) - 1) // 2]


def shipped_file(entry: Entry, preset: str) -> Path:
    return WEIGHTS / f"{preset}-{entry['policy'].removeprefix('train:')}.npz"


def with_near(row: Row, network: policies.Network, preset: str) -> None:
    row |= near(network, preset)
    row["uncalibrated"] |= near(network.uncalibrated(), preset)


def learner_rows(entry: Entry, preset: str, runs: list[Row]) -> list[Row]:
    """The median seed of our own learners is shipped, and scored again on other episodes."""
    runs = [run for run in runs if (run["policy"], run["task"]) == (entry["name"], preset)]
    if preset in costs.TASKS:
        return [{name: run[name] for name in costs.RUN} for run in runs]
    names = *RUN, *(OF_A_SET if preset in presets.SET_IDS else ())
    rows = [{name: run[name] for name in names} for run in runs]
    if entry.get("only_gains"):  # Its policy is code, so its runs have no network to load.
        return rows
    networks = {run["seed"]: policies.load(run["weights"]) for run in runs}
    for row in rows:
        row["uncalibrated"] = scores(networks[row["seed"]].uncalibrated(), preset, row["seed"])
    median = median_of(rows)
    with_near(median, network := networks[median["seed"]], preset)
    if "policy" in entry:
        network.save(shipped_file(entry, preset))
        median["rescored"] = scores(network, preset)
    return [row | {"shipped": "rescored" in row} for row in rows]


def kept_rows(entry: Entry, preset: str, rows: list[Row]) -> list[Row]:
    for row in (row for row in rows if row.get("shipped")):
        with_near(row, network := policies.load(shipped_file(entry, preset)), preset)
        row["rescored"] = scores(network, preset)
    return rows


def rule_rows(entry: dict[str, Any], preset: str) -> list[dict[str, Any]]:
    started, problem = time.perf_counter(), presets.resolve(preset)
    if entry.get("central"):
        problem = SharedLink(problem.loops)
    try:
        policy = make_policy(entry["policy"], problem, seed=SEED)
    except ValueError as error:
        print(f"{entry['name']} on {preset}: {error}", flush=True)
        return []
    if entry.get("uncalibrated"):
        policy = shield(policy.policy.uncalibrated(), problem)
    seconds = time.perf_counter() - started
    return [
        {
            "setting": "" if entry.get("uncalibrated") else describe(entry["policy"], policy),
            "seconds": seconds,
            **scores(policy, problem),
            **near(policy, preset),
        }
    ]


def entry_rows(entry: Entry, preset: str, runs: list[Row]) -> list[Row]:
    """No rows means that no setting was shown to meet the objective."""
    return learner_rows(entry, preset, runs) if "seeds" in entry else rule_rows(entry, preset)


def shown_peak(peak: float | None) -> str:
    return "" if peak is None else f"{peak:.3f}" if peak < 1000 else f"{peak:.0e}"


def mean_of(value: float | dict[str, float]) -> float:
    return value["mean"] if isinstance(value, dict) else value


def table_row(name: str, rows: list[Row], board: dict[str, Any], has_curves: bool = False) -> str:
    """``rows`` are in JSON's types."""

    def spread(key: str, digits: int) -> str:
        if len(rows) == 1:
            return Estimate(*rows[0][key].values()).shown(digits).strip()
        values = [mean_of(row[key]) for row in rows]
        return f"{statistics.mean(values):.{digits}f} (sd {statistics.stdev(values):.{digits}f})"

    if not rows:
        return f"| {name} | no setting is met |"
    verdicts = [row["verdict"] for row in rows]
    cells = [
        name,
        f"`{rows[0]['setting']}`" if rows[0].get("setting") else "",
        spread("transmission_fraction", 4),
        spread("mean_return", 1),
        shown_peak(max(row["peak_ratio"] for row in rows)),
        verdicts[0] if len(rows) == 1 else f"{verdicts.count('met')} of {len(rows)} met",
    ]
    if "shield_share" in rows[0]:
        cells[-1] += f" by proof, {rows[0]['shield_share']:.1%} forced"
    if informed := board["entries"].get("informed"):
        sent = statistics.median(mean_of(row["transmission_fraction"]) for row in rows)
        cells[3] = f"{sent / mean_of(informed[0]['transmission_fraction']):.2f}"
        met, count = (sum(row.get(key, 0) for row in rows) for key in ("held_out_met", "held_out"))
        peak = max(row.get("held_out_peak", 0) for row in rows)
        ratios, sent = (
            [mean_of(row[key]) for row in rows if row.get(key) is not None]
            for key in ("settled_ratio", "held_out_fraction")
        )
        cells.append(shown_peak(max(ratios)))
        cells.append(f"{met} of {count}, peak {shown_peak(peak)}" if count else "")
        cells.append(f"{statistics.mean(sent):.4f}" if sent else "")
    elif board["is_single"]:
        cells.append(
            shown_peak(next((row["near_peak"] for row in rows if "near_peak" in row), None))
        )
    cells.append(f"{statistics.mean(row['seconds'] for row in rows):.0f}")
    cells.append(median_parity(rows) if has_curves else "")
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
        if preset in costs.TASKS:
            lines += costs.markdown(preset, board)
            continue
        if board["lower_bound"] is not None:
            lines += [
                f"No policy that meets the objective sends less than "
                f"{figures.rounded_down(board['lower_bound'], 4)}.",
                "",
            ]
        board = board | {"is_single": preset in presets.ENV_IDS}
        second, last = "return", ["near peak"] * board["is_single"]
        if preset in presets.SET_IDS:
            second, last = (
                "ratio to informed",
                ["settled ratio", "held out met", "held-out fraction"],
            )
        heads = ["fraction sent", second, "peak ratio", "verdict", *last, "seconds"]
        lines.append(f"| entry | setting | {' | '.join(heads)} | steps to parity |")
        lines.append("|---|---|--:|--:|--:|---|" + "--:|" * (2 + len(last)))
        for name, rows in board["entries"].items():
            has_curves = any(row.get("priced_cost") is not None for row in rows)
            lines.append(table_row(name, rows, board, has_curves))
            if before := [row | row["uncalibrated"] for row in rows if "uncalibrated" in row]:
                lines.append(table_row(f"{name}, before its calibration", before, board))
            for row in (row for row in rows if row.get("shipped")):
                shipped = row | row["rescored"] | {"setting": name.lower()}
                lines.append(table_row(f"{name}, shipped (seed {row['seed']})", [shipped], board))
        lines += [line for name in NOTES if name in board["entries"] for line in ("", NOTES[name])]
    lines += ["", f"## {presets.PENDULUM_ID}", "", *pendulum.markdown(results["pendulum"])]
    return "\n".join(lines) + "\n"


def bound_of(preset: str) -> float | None:
    if preset in costs.TASKS:
        return analysis.least_cost(preset, seed=SEED).low
    return None if preset in presets.SET_IDS else lower_bound(presets.resolve(preset), 400)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=Path, default=HERE.parent / "runs" / "baselines")
    parser.add_argument("--workers", type=int, default=os.cpu_count())
    parser.add_argument("--keep", action="append", default=[], metavar="LEARNER")
    parser.add_argument("--only", action="append", default=[], metavar="ENTRY")
    parser.add_argument("--task", action="append", default=[], choices=IDS)
    options = parser.parse_args()

    entries = tomllib.loads((HERE / "recipes.toml").read_text())["entry"]
    work = [(entry, name) for name in IDS for entry in entries if name in presets_of(entry)]
    earlier = json.loads((HERE / "scores.json").read_text())
    known = {
        (label, name): rows
        for name, board in earlier["presets"].items()
        for label, rows in board["entries"].items()
    }
    if unknown := set(options.only) - {entry["name"] for entry in entries}:
        parser.error(f"--only takes the names of entries in recipes.toml; got {sorted(unknown)}")
    wanted = {
        index: (entry, name)
        for index, (entry, name) in enumerate(work)
        if not options.only or entry["name"] in options.only
        if not options.task or name in options.task
    }
    kept = {key: rows for key, rows in known.items() if key[0] in options.keep}
    learned = [(e, n) for e, n in wanted.values() if "seeds" in e and (e["name"], n) not in kept]
    runs = learner_runs(learned, options.runs, options.workers)
    jobs = {
        index: functools.partial(kept_rows, entry, name, kept[entry["name"], name])
        if (entry["name"], name) in kept
        else functools.partial(entry_rows, entry, name, runs)
        for index, (entry, name) in reversed(wanted.items())  # The longest first.
    }
    rows = {index: known.get((entry["name"], name), []) for index, (entry, name) in enumerate(work)}
    for are_learners in (True, False):  # A rule may shield the weights that a learner ships.
        turn = {i: job for i, job in jobs.items() if ("seeds" in work[i][0]) == are_learners}
        rows |= parallel.run_jobs(turn, options.workers)
    boards: dict[str, Any] = {}
    for index, (entry, name) in enumerate(work):
        if name not in boards:
            boards[name] = {"lower_bound": bound_of(name), "entries": {}}
        boards[name]["entries"][entry["name"]] = files.plain(rows[index])
    results = {
        "format": "ett-gym leaderboard",
        "version": 2,
        "hardware": f"{os.cpu_count()} {platform.machine()} cores",
        "versions": versions("stable-baselines3", "torch"),
        "seed": SEED,
        "presets": boards,
        "pendulum": earlier["pendulum"]
        if options.only or options.task
        else pendulum.results(options.runs, options.workers),
    }
    stored = [
        {"task": name, "policy": entry["name"], "status": "ok"}
        | {key: row[key] for key in (*RUN, *OF_A_SET, *costs.RUN) if key in row}
        for entry, name in work
        if "seeds" in entry
        for row in boards[name]["entries"][entry["name"]]
    ]
    record = {"format": LEADERBOARD_FORMAT, "version": 1, "rows": stored}
    files.write_atomically(LEADERBOARD_FILE, files.to_json(record))
    files.write_atomically(HERE / "scores.json", files.to_json(results))
    files.write_atomically(HERE / "LEADERBOARD.md", leaderboard(results))


if __name__ == "__main__":
    main()
