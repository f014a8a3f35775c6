"""Why always transmitting has no limit, and what is shown to give it one."""

import contextlib
import math

import numpy as np

from ett_gym._support import Array
from ett_gym.channels import Bernoulli
from ett_gym.moments import ILL_CONDITIONED, moment_radius, moments_of
from ett_gym.problem import Problem, burst_growth, lqr_gain

_CHANCES = 0.6, 0.7, 0.8, 0.85, 0.9, 0.95, 0.98, 0.99, 0.999, 1.0


def _survives(problem: Problem) -> bool:
    """With a tenth more losses too, so that a trigger has silences to afford."""
    return moment_radius(problem, 0.9) < 1 and moments_of(problem).is_known


def gentler_gain(problem: Problem) -> tuple[float, Array] | None:
    """The least power of ten that, as LQR's input weight, gives a gain that survives the losses."""
    for weight in 10.0 ** np.arange(9):
        with contextlib.suppress(ValueError):
            gain = lqr_gain(problem.state_matrix, problem.input_matrix, None, weight)
            if _survives(problem.replace(gain=gain)):
                return float(weight), gain
    return None


INDEPENDENT = " with independent losses"
"""Said of a success_prob that is to replace a link whose losses come in bursts."""


def _remedies(problem: Problem) -> str:
    found, if_bursty = [], "" if isinstance(problem.channel, Bernoulli) else INDEPENDENT
    better = (chance for chance in _CHANCES if chance >= problem.channel.mean_success)
    for chance in better:
        changed = problem.replace(success_prob=chance)
        if _survives(changed) or (chance == 1 and moments_of(changed).is_known):
            found.append(f"a link with success_prob = {chance:g}{if_bursty}")
            break
    gentler = gentler_gain(problem)
    if gentler:
        found.append(
            f"the gentler gain of LQR with state_weight = 1 and input_weight = {gentler[0]:g}"
        )
    if moments_of(problem.replace(between_packets="predict")).is_known:
        found.append('between_packets = "predict"')
    return f". Each of these is verified to keep it bounded: {'; '.join(found)}" if found else ""


def why_no_limit(problem: Problem) -> str:
    if math.isnan(moments_of(problem).limit):
        return ILL_CONDITIONED
    link = "the link" if problem.channel.is_exact else "the trace's fitted model"
    if problem.predicts or burst_growth(problem, 2) >= 1:
        return (
            f"{link} is too lossy for a plant that grows this fast: ρ(A)² × loss rate = "
            f"{burst_growth(problem, 2):.4g} ≥ 1. It needs a better link or faster sampling. If "
            "the matrices are continuous-time, the problem needs dt"
        )
    return (
        f"the gain does not survive the losses of {link} with this between_packets: even if every "
        f"step transmits, E‖x‖² grows by a factor of {moment_radius(problem):.4g} a step"
        f"{_remedies(problem)}"
    )
