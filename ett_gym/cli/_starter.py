"""A first problem file, with comments, for a plant in a .mat or .npz file."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from ett_gym._files import files, matrices
from ett_gym._support import Array, checks
from ett_gym.checker import always_limit, check, describe_plant, suggest
from ett_gym.moments import schedule_meets
from ett_gym.problem import (
    CostProblem,
    Loop,
    Problem,
    Sensor,
    checked_pair,
    checked_square,
    render,
)

_COMMENTS = {
    "dt": "The sampling period. The plant is continuous, and gets a zero-order hold.",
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


_COST_COMMENTS = {
    "objective": "Minimise the long-run mean of a quadratic cost plus a price for each packet.",
    "price": "What each packet costs, whether or not it arrives.",
    "state_cost": "Each step costs x' state_cost x + u' input_cost u.",
    "error_cost": "Each step costs e' error_cost e, where e is the receiver's error.",
}
_OF_ALL = "noise_cov", "channel", "delay", "sensor"
_OF_CONTROL = "input_matrix", "gain", "between_packets"
_OPTIONS = {
    "envelope": (
        *(*_OF_ALL, *_OF_CONTROL),
        *("initial_state", "slack", "norm_weight", "state_weight", "input_weight"),
    ),
    "lqg": (*_OF_ALL, *_OF_CONTROL, "price", "state_cost", "input_cost"),
    "estimation": (*_OF_ALL, "price", "error_cost"),
}
"""What each objective takes."""


def chosen_objective(given: str | None, price: float | None, error_cost: str | None) -> str:
    if given is not None:
        return checks.choice("--objective", given, _OPTIONS)
    if error_cost is not None:
        return "estimation"
    return "envelope" if price is None else "lqg"


def _refuse_others(objective: str, given: dict[str, Any]) -> None:
    for name in given:
        if name not in _OPTIONS[objective]:
            takers = " or ".join(other for other, names in _OPTIONS.items() if name in names)
            flag = name.replace("_", "-")
            raise ValueError(f"--{flag} is for --objective {takers}, and this one is {objective}")


def described(problem: Loop) -> tuple[str, str]:
    """How the plant was read, and what the file asks of it."""
    if isinstance(problem, CostProblem):
        report = check(problem)
        answer = [f"Does any policy have a finite cost? {report.verdict}", *report.reasons]
        return report.plant, "\n  ".join([*answer, *report.advice])
    chosen = f"bound = {problem.bound:g}, rate = {problem.rate:.10g}"
    return describe_plant(problem), f"Chosen: {chosen}, overshoot = {problem.overshoot:g}"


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
        found = list(filter(fits, names))
        if len(found) == 1:
            return found[0]
    raise ValueError(
        f"no single variable is called {letter}. Name the one to use with {flag}. The numeric "
        f"variables are: {', '.join(names) or 'none (save a model with [A, B] = ssdata(sys))'}."
    )


def write_starter(
    source: Path,
    out: Path,
    *,
    objective: str,
    overwrite: bool,
    dt: float | None,
    state_matrix: str | None,
    input_matrix: str | None,
    output_matrix: str | None,
    measurement_noise: Any,
    **options: Any,
) -> Loop:
    """Write the file, and return its problem. An option that was not given is None."""
    if out.exists() and not overwrite:
        raise FileExistsError(
            f"{out} exists. Choose another --out, or replace it with --overwrite."
        )
    if out.suffix.lower() in (".mat", ".npz"):
        raise ValueError(f"a problem file is TOML, so --out must not be {out}")
    if output_matrix is not None and measurement_noise is None:
        raise ValueError("--output-matrix needs --measurement-noise, which may be 0")
    given = {name: value for name, value in options.items() if value is not None}
    _refuse_others(objective, given | ({"input_matrix": input_matrix} if input_matrix else {}))
    with files.naming(source):
        names = {"state_matrix": _variable(source, state_matrix, "A", "--state-matrix")}
        if objective != "estimation":
            names["input_matrix"] = _variable(source, input_matrix, "B", "--input-matrix")
        found = [matrices.read(source, name, field).squeeze() for field, name in names.items()]
        plant = (checked_square(*found),) if len(found) == 1 else checked_pair(*found)
        if measurement_noise is not None:
            outputs = matrices.read(
                source, _variable(source, output_matrix, "C", "--output-matrix"), "output_matrix"
            )
            given["sensor"] = Sensor(outputs, measurement_noise)
    build = _with_an_envelope if objective == "envelope" else _with_a_cost
    problem, specification, comments = build(plant, dt, given)

    known = problem.to_dict()
    fields = {name: known[name] for name in ("objective",) if name in known}
    fields |= {name: matrix.tolist() for name, matrix in zip(names, plant, strict=True)}
    fields |= ({"dt": dt} if dt else {}) | specification
    last = "delay", "between_packets", "channel", "sensor"
    fields |= {name: known[name] for name in last if name in known}
    model = "dx/dt" if dt else "x_(k+1)"
    inputs = " + input_matrix u" if "input_matrix" in names else ""
    comments["state_matrix"] = (
        f"{model} = state_matrix x{inputs}, from {json.dumps([*names.values()])} in "
        f"{json.dumps(source.name)}."
    )
    files.write_atomically(out, render(fields, _COMMENTS | comments))
    return problem


_Starter = tuple[Loop, dict[str, Any], dict[str, str]]
"""A problem, the entries of its file that depend on the objective, and comments on those."""


def _as_typed(name: str, given: dict[str, Any], plant: tuple[Array, ...]) -> object:
    """One number stays one number, which is easier to edit than its matrix."""
    return np.asarray(matrices.resolved(name, given.get(name, 1.0), size=plant[-1].shape)).tolist()


def _with_a_cost(plant: tuple[Array, ...], dt: float | None, given: dict[str, Any]) -> _Starter:
    names = ["error_cost"] if len(plant) == 1 else ["state_cost", "input_cost"]
    names += ["gain", "noise_cov"] if "gain" in given else ["noise_cov"]
    fields: dict[str, Any] = {name: _as_typed(name, given, plant) for name in names}
    if len(plant) == 1:
        problem = CostProblem.estimation(plant[0], dt, **given | fields)
    else:
        problem = CostProblem.lqg((plant[0], plant[1]), dt, **given | fields)
    return problem, {"price": problem.price, **fields, "noise": problem.noise}, {**_COST_COMMENTS}


def _with_an_envelope(
    plant: tuple[Array, ...], dt: float | None, given: dict[str, Any]
) -> _Starter:
    problem: Problem = suggest((plant[0], plant[1]), dt, **given)
    known = problem.to_dict()
    controller = ["gain"] if "gain" in given else ["state_weight", "input_weight"]
    fields = {name: _as_typed(name, given, plant) for name in [*controller, "noise_cov"]}
    fields |= {"noise": problem.noise, "initial_state": known["initial_state"]}
    fields |= {name: known[name] for name in ("overshoot", "rate", "bound") if name in known}
    if "norm_weight" in known:
        fields["norm_weight"] = _as_typed("norm_weight", given, plant)
    silence = "meets" if schedule_meets(problem, None) else "misses"
    comments = {
        "bound": (
            f"Always transmitting settles at {always_limit(problem):.4g}, and silence "
            f"{silence} the objective. After a change, ask `ett-gym check` whether it can still "
            "be met."
        ),
    }
    return problem, fields, comments
