"""The ``init`` command."""

import shlex
from pathlib import Path
from typing import Annotated, Any

import typer

from ett_gym._files import files
from ett_gym.channels import Bernoulli, Channel, Trace
from ett_gym.cli import _output
from ett_gym.cli._options import given

_ASSUMED_NOISE, _ASSUMED_SUCCESS = "0.001", 0.8


def _text(help: str) -> typer.models.OptionInfo:
    return typer.Option(help=help)


def _rows(conditions: list[str]) -> dict[str, list[str]]:
    wanted: dict[str, list[str]] = {}
    for condition in conditions:
        column, equals, value = condition.partition("=")
        if not equals:
            raise ValueError(f"--where needs COLUMN=VALUE, as in node=a; got {condition!r}")
        wanted.setdefault(column.strip(), []).append(value)
    return wanted


def _link(success_prob: float | None, trace: Path | None, **reading: Any) -> Channel:
    if trace is None:
        for name, value in reading.items():
            if value is not None and value is not False:
                raise ValueError(f"--{name.replace('_', '-')} needs --trace")
        return Bernoulli(_ASSUMED_SUCCESS if success_prob is None else success_prob)
    if success_prob is not None:
        raise ValueError("give --success-prob or --trace; got both")
    return Trace.load(trace, **reading)


def init(
    context: typer.Context,
    plant: Annotated[Path, typer.Argument(help="A .mat or .npz file with the plant's matrices.")],
    dt: Annotated[
        float | None, _text("The sampling period, if the matrices are continuous.")
    ] = None,
    discrete: Annotated[
        bool, typer.Option("--discrete", help="The matrices are discrete.")
    ] = False,
    state_matrix: Annotated[str | None, _text("The variable that holds A. [default: A]")] = None,
    input_matrix: Annotated[str | None, _text("The variable that holds B. [default: B]")] = None,
    noise_cov: Annotated[
        str | None, _text(f"A number, a diagonal or a matrix. [default: {_ASSUMED_NOISE}]")
    ] = None,
    success_prob: Annotated[
        float | None, _text(f"The share of packets that arrive. [default: {_ASSUMED_SUCCESS}]")
    ] = None,
    initial_state: Annotated[
        str | None, _text("x_0, or one number for every state. [default: 0]")
    ] = None,
    slack: Annotated[
        float, _text("How many times the envelope lies above always transmitting.")
    ] = 2.0,
    objective: Annotated[
        str | None, _text("envelope, lqg or estimation. [default: envelope, or lqg with a --price]")
    ] = None,
    price: Annotated[
        float | None, _text("What a packet costs. It makes a cost problem, with no envelope.")
    ] = None,
    state_cost: Annotated[str | None, _text("Q in the cost of lqg. [default: 1]")] = None,
    input_cost: Annotated[str | None, _text("R in the cost of lqg. [default: 1]")] = None,
    error_cost: Annotated[str | None, _text("W in the cost of estimation. [default: 1]")] = None,
    norm_weight: Annotated[str | None, _text("W in x'Wx, for states in different units.")] = None,
    state_weight: Annotated[str | None, _text("LQR's weight on the state. [default: 1]")] = None,
    input_weight: Annotated[str | None, _text("LQR's weight on the input. [default: 1]")] = None,
    gain: Annotated[str | None, _text("L in u = +Lx, in place of LQR.")] = None,
    measurement_noise: Annotated[str | None, _text("R, for a sensor that measures Cx.")] = None,
    output_matrix: Annotated[str | None, _text("The variable that holds C. [default: C]")] = None,
    delay: Annotated[int, _text("The steps that a packet takes.")] = 0,
    between_packets: Annotated[
        str | None,
        _text("What the controller does then: predict, hold, zero or a matrix. [default: predict]"),
    ] = None,
    trace: Annotated[Path | None, _text("A log of a measured link, to replay.")] = None,
    column: Annotated[str | None, _text("The log's column: its name, or its place from 1.")] = None,
    means: Annotated[str | None, _text("What a 1 in the log stands for: received or lost.")] = None,
    sequence_numbers: Annotated[
        bool, typer.Option("--sequence-numbers", help="The log lists the packets that arrived.")
    ] = False,
    first: Annotated[int | None, _text("The first sequence number that was sent.")] = None,
    last: Annotated[int | None, _text("The last sequence number that was sent.")] = None,
    wrap: Annotated[int | None, _text("The modulus of the sequence numbers.")] = None,
    where: Annotated[
        list[str] | None, _text("Keep only the log's rows with COLUMN=VALUE; repeat for several.")
    ] = None,
    out: Annotated[Path | None, _text("The file to write. [default: PLANT.toml, here]")] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace that file.")] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print only JSON.")] = False,
) -> None:
    """Write a problem file for your plant: with an envelope that it can meet, or with a cost."""
    with _output.running("Choosing a specification"), files.noting() as read:
        from ett_gym.cli._starter import chosen_objective, described, write_starter

        if discrete == (dt is not None):
            raise ValueError(
                "give either --dt, the sampling period of continuous-time matrices, or --discrete"
            )
        out = out or Path(f"{plant.stem}.toml")
        problem = write_starter(
            plant,
            out,
            objective=chosen_objective(objective, price, error_cost),
            overwrite=overwrite,
            dt=dt,
            state_matrix=state_matrix,
            input_matrix=input_matrix,
            output_matrix=output_matrix,
            measurement_noise=measurement_noise,
            noise_cov=_ASSUMED_NOISE if noise_cov is None else noise_cov,
            channel=_link(
                success_prob,
                trace,
                column=column,
                means=means,
                sequence_numbers=sequence_numbers,
                first=first,
                last=last,
                wrap=wrap,
                where=_rows(where) if where else None,
            ),
            initial_state=initial_state,
            **given(context, slack=slack),
            price=price,
            state_cost=state_cost,
            input_cost=input_cost,
            error_cost=error_cost,
            norm_weight=norm_weight,
            state_weight=state_weight,
            input_weight=input_weight,
            gain=gain,
            delay=delay,
            between_packets=between_packets,
        )
    if as_json:
        _output.print_json(
            {"format": "ett-gym init", "version": 1, "out": out, "problem": problem, "read": read}
        )
        return
    about_the_plant, about_the_objective = described(problem)
    print(*read, about_the_plant, sep="\n")
    if noise_cov is None:
        print(f"Assumed: --noise-cov {_ASSUMED_NOISE}")
    if success_prob is None and trace is None:
        print(f"Assumed: --success-prob {_ASSUMED_SUCCESS}")
    print(about_the_objective)
    print(f"Wrote {out}. Next, run:\n  ett-gym benchmark {shlex.quote(str(out))}")
