"""A first problem file, with comments, for a plant in a .mat or .npz file."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from ett_gym._files import files, matrices
from ett_gym.checker import always_limit, suggest
from ett_gym.moments import schedule_meets
from ett_gym.problem import Problem, Sensor, checked_pair, render

_COMMENTS = {
    "dt": "The sampling period. The two matrices are continuous, and get a zero-order hold.",
    "state_weight": (
        "The weights of the LQR gain. To give your own, write gain = [...] in their place."
    ),
    "gain": "The control is u = +gain * estimate.",
    "noise_cov": (
        "The noise in one discrete step. One number is that multiple of I, and a flat list is "
        "the diagonal."
    ),
    "initial_state": (
        "The objective: E|x_k|^2 <= max(overshoot * rate^(2k) * |x_0|^2, bound) for every k >= 1."
    ),
    "norm_weight": "|x|^2 means x' norm_weight x.",
    "delay": "The steps that a packet takes to reach the controller.",
    "between_packets": (
        'What the controller does between packets: "predict", "hold", "zero", or the matrix of '
        "its own model for one discrete step."
    ),
    "channel": "The link. For bursts, write good_to_bad and bad_to_good in place of these lines.",
    "sensor": (
        "The sensor measures output_matrix x plus noise, and sends its Kalman filter's estimate."
    ),
}


def _variable(source: Path, given: str | None, letter: str, flag: str) -> str:
    """The variable that was named, or the one that is called ``letter``, alone or as a field."""
    if given is not None:
        return given
    names = matrices.variables(source)
    for fits in (
        lambda n: n == letter,
        lambda n: n == letter.lower(),
        lambda n: n.upper().endswith(f".{letter}"),
    ):
        if len(found := list(filter(fits, names))) == 1:
            return found[0]
    raise ValueError(
        f"no single variable is called {letter}. Name the one to use with {flag}. The numeric "
        f"variables are: {', '.join(names) or 'none (save a model with [A, B] = ssdata(sys))'}."
    )


def write_starter(
    source: Path,
    out: Path,
    *,
    overwrite: bool,
    dt: float | None,
    state_matrix: str | None,
    input_matrix: str | None,
    output_matrix: str | None,
    measurement_noise: Any,
    **options: Any,
) -> Problem:
    """Write the file, and return its problem. ``options`` are those of :func:`suggest`, or None."""
    if out.exists() and not overwrite:
        raise FileExistsError(
            f"{out} exists. Choose another --out, or replace it with --overwrite."
        )
    if out.suffix.lower() in (".mat", ".npz"):
        raise ValueError(f"a problem file is TOML, so --out must not be {out}")
    if output_matrix is not None and measurement_noise is None:
        raise ValueError("--output-matrix needs --measurement-noise, which may be 0")
    given = {name: value for name, value in options.items() if value is not None}
    with files.naming(source):
        names = [
            _variable(source, state_matrix, "A", "--state-matrix"),
            _variable(source, input_matrix, "B", "--input-matrix"),
        ]
        a, b = checked_pair(
            *(
                matrices.read(source, name, field).squeeze()
                for name, field in zip(names, ("state_matrix", "input_matrix"), strict=True)
            )
        )
        if measurement_noise is not None:
            outputs = matrices.read(
                source, _variable(source, output_matrix, "C", "--output-matrix"), "output_matrix"
            )
            given["sensor"] = Sensor(outputs, measurement_noise)
    problem = suggest((a, b), dt, **given)

    def as_typed(name: str) -> Any:
        return np.asarray(matrices.resolved(name, given.get(name, 1.0), size=b.shape)).tolist()

    known = problem.to_dict()
    fields = {"state_matrix": a.tolist(), "input_matrix": b.tolist()} | ({"dt": dt} if dt else {})
    controller = ["gain"] if "gain" in given else ["state_weight", "input_weight"]
    fields |= {name: as_typed(name) for name in [*controller, "noise_cov"]}
    fields |= {"noise": problem.noise, "initial_state": known["initial_state"]}
    fields |= {name: known[name] for name in ("overshoot", "rate", "bound") if name in known}
    fields |= {"norm_weight": as_typed("norm_weight")} if "norm_weight" in known else {}
    fields |= {
        name: known[name]
        for name in ("delay", "between_packets", "channel", "sensor")
        if name in known
    }
    model = "dx/dt" if dt else "x_(k+1)"
    silence = "meets" if schedule_meets(problem, None) else "misses"
    comments = _COMMENTS | {
        "state_matrix": (
            f"{model} = state_matrix x + input_matrix u, from {json.dumps(names)} in "
            f"{json.dumps(source.name)}."
        ),
        "bound": (
            f"Always transmitting settles at {always_limit(problem):.4g}, and silence "
            f"{silence} the objective. After a change, ask `ett-gym check` whether it can still "
            "be met."
        ),
    }
    files.write_atomically(out, render(fields, comments))
    return problem
