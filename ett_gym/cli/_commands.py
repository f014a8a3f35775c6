"""The commands. Each imports its work when it runs, so that ``--help`` is quick."""

import atexit
import contextlib
import gc
import io
import sys
from pathlib import Path
from typing import Annotated, Any

import typer
import typer.core

from ett_gym import presets
from ett_gym._files import files
from ett_gym._support import VERSION, collect_garbage_seldom
from ett_gym.cli import _init, _output
from ett_gym.cli._options import given
from ett_gym.problem import Problem, true_loop

app = typer.Typer(
    help="Decide when to transmit over a lossy link: compare, check, score and train triggers.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

_POLICY_HELP = "A name from the list below, a policy file, a run's folder, or FILE.py:NAME."


class _ListsPolicies(typer.core.TyperCommand):
    """Looks the names up only when this command's help is wanted."""

    def format_epilog(self, ctx: Any, formatter: Any) -> None:
        from ett_gym import evaluation

        for title, names in evaluation.policy_names().items():
            with formatter.section(f"Policies for {title}"):
                formatter.write_dl(names)
        formatter.write_text(
            "\nLoops that contend can also each run a single loop's policy. So can a set, unless "
            "that policy is built for one problem."
        )


_Problem = Annotated[
    str, typer.Argument(help=f"{', '.join(presets.IDS)}, an id or a problem file.")
]
_Model = Annotated[
    str | None,
    typer.Option(help="Build the trigger alone for this other problem. See also --truth."),
]
_Truth = Annotated[
    str | None,
    typer.Option(
        help="Score the design on the loop as it really is: a preset, a problem file, or "
        "FILE.py:NAME of a function (x, u, rng)."
    ),
]
_Episodes = Annotated[
    int | None,
    typer.Option(help="Episodes to simulate. [default: 20,000, or 4,000 for each of a set]"),
]
_Steps = Annotated[
    int | None,
    typer.Option(
        help="Decisions in each episode. [default: enough for the problem, 400 to 10,000]"
    ),
]
_TableEpisodes = Annotated[
    int | None,
    typer.Option(help="Episodes to simulate. [default: 20,000; fewer for a set or a slow plant]"),
]
_Seed = Annotated[int, typer.Option(help="Seed of the random numbers.")]
_Workers = Annotated[int | None, typer.Option(help="Local processes. [default: one per core]")]
_StudyWorkers = Annotated[
    int | None,
    typer.Option(help="Local processes. With 0, a breakpoint works. [default: one per core]"),
]
_RESUMES = "The same command will do what is missing."
_Scheduler = Annotated[str | None, typer.Option(help="The address of a Dask scheduler.")]
_Retry = Annotated[bool, typer.Option("--retry-failed", help="Run the failed cells again.")]
_Reuse = Annotated[
    bool, typer.Option("--reuse", help="Keep the stored runs of code or a file that has changed.")
]
_StateCost = Annotated[
    str,
    typer.Option(
        help="The state weight Q of the control cost: a number or a matrix. A cost problem has its "
        "own."
    ),
]
_InputCost = Annotated[str, typer.Option(help="The input weight R of the control cost.")]
_Json = Annotated[bool, typer.Option("--json", help="Print only JSON.")]


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"ett-gym {VERSION}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option(
            "--version", callback=_print_version, is_eager=True, help="Print the version."
        ),
    ] = False,
) -> None:
    """Only declares the options that come before a command."""


@app.command(cls=_ListsPolicies)
def benchmark(
    context: typer.Context,
    problem: _Problem = "scalar",
    policy: Annotated[
        list[str] | None, typer.Option(help=f"Score only these; repeat for several. {_POLICY_HELP}")
    ] = None,
    model: _Model = None,
    truth: _Truth = None,
    episodes: _TableEpisodes = None,
    steps: _Steps = None,
    seed: _Seed = 0,
    out: Annotated[
        Path | None, typer.Option(help="Also write benchmark.json and a figure in this folder.")
    ] = None,
    state_cost: _StateCost = "0",
    input_cost: _InputCost = "0",
    workers: _Workers = None,
    as_json: _Json = False,
) -> None:
    """Compare the built-in policies, or yours, in one table. PROBLEM may also be pendulum."""
    if problem.lower() in ("pendulum", presets.PENDULUM_ID.lower()) and not Path(problem).is_file():
        with _output.explained():
            from ett_gym import wrappers

            has_costs = {state_cost, input_cost} != {"0"}
            if policy or model or truth or steps is not None or has_costs:
                raise ValueError(
                    "pendulum takes no --policy, --model, --truth, --steps or costs. To add a "
                    "policy to its table, use wrappers.trade_off"
                )
            size: dict[str, Any] = {} if episodes is None else {"episodes": episodes}
            table = wrappers.trade_off(presets.PENDULUM_ID, seed=seed, workers=workers, **size)
            print(files.to_json(table) if as_json else f"{problem}: {table}\n", end="")
            if out is not None:
                table.save(out)
        return
    with _output.running("Scoring policies") as progress:
        from ett_gym import evaluation

        presets.resolve(problem)  # A bad one is refused before the folder is made.
        if out is not None:
            out.mkdir(parents=True, exist_ok=True)
        result = evaluation.benchmark(
            problem,
            policy or None,
            episodes,
            steps,
            seed,
            model=model,
            truth=truth,
            **given(context, state_cost=state_cost, input_cost=input_cost),
            workers=workers,
            progress=progress,
        )
    if as_json:
        _output.print_json(result)
    else:
        _output.print_benchmark(problem, result)
    if out is not None:
        with _output.running("Drawing"):
            result.save(out)


app.command()(_init.init)


@app.command()
def check(
    problem: _Problem = "scalar",
    horizon: Annotated[int, typer.Option(help="The look-ahead horizon D of the paper's rule.")] = 1,
    episodes: _TableEpisodes = None,
    steps: _Steps = None,
    seed: _Seed = 0,
    as_json: _Json = False,
) -> None:
    """Ask whether any policy can meet the objective, or have a finite cost.

    Exit status 0 means feasible, and 1 otherwise.
    """
    with _output.running("Checking") as progress:
        from ett_gym import analysis, evaluation

        with files.noting() as read:
            resolved = presets.resolve(problem)
        report = analysis.check(resolved, horizon, progress=progress)
        found: dict[str, Any] = {}
        if isinstance(resolved, Problem):
            if episodes is None:
                episodes = evaluation.affordable_episodes(resolved, steps)
            rule = {"paper": f"paper:{horizon}"}
            table = evaluation.benchmark(resolved, rule, episodes, steps, seed, progress=progress)
            found = {
                "paper_rule": table.entries[0].result if table.entries else None,
                "paper_rule_skipped": table.skipped.get("paper"),
                "shielded": evaluation.score_shield(resolved, episodes, steps, seed, progress),
                "ledger": evaluation.score_ledger(resolved, episodes, steps, seed),
            }
        elif not isinstance(report, analysis.LinkReport):
            if episodes is not None or steps is not None or seed:
                raise ValueError(
                    "nothing is simulated for a set or a cost problem, so it takes no --episodes, "
                    "--steps or --seed"
                )
        else:
            table = evaluation.benchmark(
                resolved, ["round-robin"], episodes, steps, seed, progress=progress
            )
            found = {"round_robin": table.entries[0].result}
    if as_json:
        _output.print_json(report.to_dict() | found | {"read": read})
    else:
        print(*read, report, sep="\n")
        if isinstance(resolved, Problem):
            _output.print_triggers(**found)
        elif found:
            _output.print_table("\nRound robin", evaluation.scores_table(table.entries))
    raise typer.Exit(0 if report.verdict == "feasible" else 1)


@app.command(cls=_ListsPolicies)
def evaluate(
    context: typer.Context,
    problem: _Problem = "scalar",
    policy: Annotated[
        str, typer.Option(help=f"{_POLICY_HELP} On a cost problem the default is value.")
    ] = "paper",
    model: _Model = None,
    truth: _Truth = None,
    episodes: _Episodes = None,
    steps: _Steps = None,
    seed: _Seed = 0,
    state_cost: _StateCost = "0",
    input_cost: _InputCost = "0",
    workers: _Workers = None,
    as_json: _Json = False,
) -> None:
    """Score one policy."""
    with _output.running("Simulating") as progress, contextlib.ExitStack() as stack:
        from ett_gym import evaluation, policies, scoring

        stack.enter_context(scoring.on_every_core(workers))
        resolved = presets.resolve(problem)
        if not given(context, policy=policy):
            policy = resolved.objective.first_policy
        believed = evaluation.checked_model(resolved, model, truth)
        evaluation.warn_of_what_a_model_leaves_out(resolved, believed)
        real = None if truth is None else true_loop(resolved, evaluation.named_truth(truth))
        built = evaluation.make_policy(policy, believed, episodes, steps, seed, progress=progress)
        result = evaluation.evaluate(
            built,
            resolved,
            episodes,
            steps,
            seed,
            **given(context, state_cost=state_cost, input_cost=input_cost),
            prices=presets.priced_preset(problem),
            truth=real,
            progress=progress,
        )
    name = evaluation.describe(policy, built)
    if as_json:
        _output.print_json({"policy": name, **result.to_dict()})
    else:
        _output.print_table(problem, evaluation.scores_table([evaluation.Entry(name, result)]))
        print(f"\n{result.verdict}: {result.reason}.")
        if isinstance(built, policies.Calibrated):
            print(built.summary)
        priced_cost = result.scores.get("priced_cost")
        if priced_cost is not None:
            print(f"Priced cost per step: {priced_cost.shown(4)}")
        if result.control_cost and not resolved.objective.own_weights:
            print(f"Control cost per step: {result.control_cost.shown_at_any_size()}")


@app.command()
def train(
    problem: _Problem = "scalar",
    algo: Annotated[str, typer.Option(help="ppo or dqn.")] = "ppo",
    out: Annotated[
        Path | None, typer.Option(help="The run's folder. [default: runs/PROBLEM-ALGO-SEED]")
    ] = None,
    steps: Annotated[int | None, typer.Option(help="Environment steps to train for.")] = None,
    seed: _Seed = 0,
    episodes: Annotated[
        int | None,
        typer.Option(help="Episodes in a validation and the final score. [default: as evaluate]"),
    ] = None,
    plain_reward: Annotated[
        bool, typer.Option("--plain-reward", help="Maximise the plain reward, not the Lagrangian.")
    ] = False,
    tensorboard: Annotated[
        bool, typer.Option("--tensorboard", help="Write TensorBoard logs.")
    ] = False,
    resume: Annotated[
        bool, typer.Option("--resume", help="Go on from the last checkpoint.")
    ] = False,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace an earlier run.")] = False,
    as_json: _Json = False,
) -> None:
    """Train a trigger. Exit status 1 means that it missed the objective, or has no finite cost."""
    with _output.running("Training", "Add --resume to go on from the last checkpoint.") as progress:
        from ett_gym import evaluation, training

        resolved = presets.resolve(problem)
        folder = out or Path("runs", f"{Path(problem).stem}-{algo}-{seed}".lower())
        result = training.train(
            resolved,
            algo,
            out=folder,
            steps=steps,
            seed=seed,
            episodes=episodes,
            plain_reward=plain_reward,
            tensorboard=tensorboard,
            resume=resume,
            overwrite=overwrite,
            progress=progress,
        )
    if as_json:
        _output.print_json({**result.to_dict(), "out": folder})
    else:
        entry = evaluation.Entry(algo, result.evaluation)
        _output.print_table(
            f"{problem}, on episodes not used in training", evaluation.scores_table([entry])
        )
        print(
            f"\n{result.summary}\nThe policy is {folder / 'policy.npz'}, beside its learning curve."
        )
    raise typer.Exit(0 if result.met else 1)


@app.command()
def sweep(
    study: Annotated[Path, typer.Argument(help="The study's TOML file.")],
    out: Annotated[Path, typer.Option(help="The folder for the results.")],
    workers: _StudyWorkers = None,
    scheduler: _Scheduler = None,
    retry_failed: _Retry = False,
    reuse: _Reuse = False,
    as_json: _Json = False,
) -> None:
    """Run a grid of problem parameters × policies × seeds. A rerun does what is missing.

    Exit status 1 means that every cell failed.
    """
    with _output.running("Sweeping", _RESUMES, shows_progress=workers != 0) as progress:
        from ett_gym import evaluation

        result = evaluation.sweep(
            study,
            out,
            workers=workers,
            scheduler=scheduler,
            retry_failed=retry_failed,
            reuse=reuse,
            progress=progress,
        )
    if as_json:
        note = {} if result.note is None else {"note": result.note}
        _output.print_json(
            {"format": "ett-gym sweep results", "version": 1, **vars(result), **note}
        )
    else:
        _output.print_sweep(result, out)
    raise typer.Exit(1 if all(row["status"] == "failed" for row in result.rows) else 0)


def _labelled(texts: list[str]) -> list[tuple[str, str]]:
    """From LABEL=NAME, or from a name that is its own label."""
    pairs = (text.partition("=") for text in texts)
    return [
        (label, name) if label and name else (text, text)
        for text, (label, _, name) in zip(texts, pairs, strict=True)
    ]


@app.command(cls=_ListsPolicies)
def compare(
    learner: Annotated[
        list[str] | None,
        typer.Option(
            help="LABEL=FILE.py:FUNCTION, for learn(problem, steps, seed); repeat for several."
        ),
    ] = None,
    policy: Annotated[
        list[str] | None,
        typer.Option(help="[LABEL=]NAME; repeat for several. train:ppo, train:dqn, or as below."),
    ] = None,
    task: Annotated[
        list[str] | None,
        typer.Option(
            help="A preset or a problem file; repeat for several. [default: the six loops]"
        ),
    ] = None,
    seeds: Annotated[int, typer.Option(help="How many seeds.")] = 5,
    out: Annotated[Path, typer.Option(help="The folder for the results.")] = Path(
        "results/compare"
    ),
    train_steps: Annotated[
        int | None, typer.Option(help="Environment steps for each learner. [default: 1,638,400]")
    ] = None,
    episodes: _Episodes = None,
    calibrate: Annotated[bool, typer.Option(help="Calibrate each learner's last policy.")] = True,
    leaderboard: Annotated[
        bool, typer.Option("--leaderboard", help="Also show the leaderboard's stored learners.")
    ] = False,
    workers: _StudyWorkers = None,
    scheduler: _Scheduler = None,
    retry_failed: _Retry = False,
    reuse: _Reuse = False,
    as_json: _Json = False,
) -> None:
    """Score learners and rules over several tasks and seeds. A rerun does what is
    missing.

    Exit status 1 means that every run of those that were asked for failed.
    """
    with _output.running("Comparing", _RESUMES, shows_progress=workers != 0) as progress:
        from ett_gym import evaluation

        learners = [
            (label, evaluation.CodeName(name, role="learner"))
            for label, name in _labelled(learner or [])
        ]
        pairs = [*learners, *_labelled(policy or [])]
        asked: dict[str, Any] = dict(pairs)
        if len(asked) < len(pairs) or not (asked or leaderboard):
            raise ValueError("give --learner or --policy at least once, each with its own label")
        table = evaluation.compare(
            asked,
            task or None,
            seeds,
            out,
            train_steps=train_steps,
            episodes=episodes,
            calibrate=calibrate,
            leaderboard=leaderboard,
            workers=workers,
            scheduler=scheduler,
            retry_failed=retry_failed,
            reuse=reuse,
            progress=progress,
        )
    if as_json:
        _output.print_json(table)
    else:
        print(f"{table}\n\nThe table is {out / 'table.tex'}, beside the runs and the plots.")
    statuses = {row["status"] for row in table.rows if row["policy"] in asked}
    raise typer.Exit(1 if statuses == {"failed"} else 0)


@app.command(cls=_ListsPolicies)
def frontier(
    context: typer.Context,
    problem: _Problem = "scalar",
    policy: Annotated[
        list[str] | None,
        typer.Option(
            help="[LABEL=]NAME[@S1,S2,…]; repeat for several. With settings, NAME is a family: "
            "built in, or FILE.py:NAME. [default: the textbook's triggers and the value rule]"
        ),
    ] = None,
    state_cost: _StateCost = "1",
    input_cost: _InputCost = "0",
    episodes: _TableEpisodes = None,
    steps: _Steps = None,
    seed: _Seed = 0,
    settled: Annotated[
        bool,
        typer.Option(
            "--settled/--whole-run", help="Show the scores of the long run, or of all steps."
        ),
    ] = True,
    out: Annotated[
        Path | None, typer.Option(help="Also write frontier.json, .csv and .png in this folder.")
    ] = None,
    workers: _Workers = None,
    as_json: _Json = False,
) -> None:
    """Trace the trade-off between control cost and traffic, for families of triggers."""
    with _output.running("Scoring points") as progress:
        from ett_gym import evaluation

        curves: dict[str, Any] = {}
        for label, text in _labelled(policy or []):
            name, has_settings, settings = text.rpartition("@")
            label = name if has_settings and label == text else label
            if label in curves:
                raise ValueError(f"each --policy needs its own label; got {label!r} twice")
            curves[label] = (name, _numbers(settings)) if has_settings else text
        resolved = presets.resolve(problem)
        result = evaluation.frontier(
            resolved,
            curves or None,
            **given(context, state_cost=state_cost, input_cost=input_cost),
            episodes=evaluation.affordable_episodes(resolved, steps)
            if episodes is None
            else episodes,
            steps=steps,
            seed=seed,
            settled=settled,
            workers=workers,
            progress=progress,
        )
    if as_json:
        _output.print_json(result)
    else:
        _output.print_table(problem, result._table())
    if out is not None:
        with _output.running("Drawing"):
            result.save(out)


def _numbers(text: str) -> list[float]:
    try:
        return [int(each) if each.strip().isdigit() else float(each) for each in text.split(",")]
    except ValueError:
        raise ValueError(f"settings must be numbers, as in @0.2,0.4,0.8; got {text!r}") from None


def main() -> None:
    """Run the command line."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")  # A legacy code page lacks ‖ and Σ.
    collect_garbage_seldom()
    atexit.register(gc.freeze)
    app(prog_name="ett-gym")
