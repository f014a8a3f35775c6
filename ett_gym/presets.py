"""The benchmark problems, and the lookup from a name, an id or a file to a problem."""

import functools
from collections.abc import Callable
from pathlib import Path

from ett_gym.channels import Bernoulli, GilbertElliott
from ett_gym.problem import (
    ContendedLink,
    CostProblem,
    Preset,
    Problem,
    ProblemLike,
    ProblemSet,
    Sensor,
    SharedLink,
    Task,
    named,
    register,
    resolve,
    resolve_loop as resolve_loop,
    resolve_system as resolve_system,
)

__all__ = [
    "COST_IDS",
    "COST_LINK_IDS",
    "ENV_IDS",
    "LINK_IDS",
    "PRICED_IDS",
    "PRICED_SET_IDS",
    "SET_IDS",
    "ProblemLike",
    "bursty",
    "contention",
    "fleet",
    "gateway",
    "hold",
    "hold_set",
    "planar",
    "reactor",
    "reactor_lqg",
    "remote",
    "resolve",
    "scalar",
    "scalar_set",
    "walk",
]


def scalar() -> Problem:
    """The paper's scalar example: a = 1.05 and ā = 0.931, with 40% of packets lost.

    Returns
    -------
    Problem
    """
    return Problem(1.05, 1.0, -0.119, 1.0, 155.0, rate=0.98, bound=15.5, channel=Bernoulli(0.6))


def planar() -> Problem:
    """The paper's two-state example, with 20% of packets lost.

    Returns
    -------
    Problem
    """
    return Problem(
        state_matrix=[[0.8, 0.5], [-0.5, 1.0]],
        input_matrix=[[1.0, 0.0], [0.0, 1.0]],
        gain=[[0.131, -0.5], [0.5, -1.882]],
        noise_cov=[[0.1, 0.05], [0.05, 0.1]],
        initial_state=[29.3, -14.65],
        rate=0.98,
        bound=2.93,
        channel=Bernoulli(0.8),
    )


def reactor() -> Problem:
    """The unstable four-state batch reactor, with 30% of packets lost.

    The plant is example 1 of Kautsky, Nichols and Van Dooren (1985), sampled at 0.05 s under
    LQR control. Its ‖Ā‖ exceeds 1, which puts it outside the paper's assumptions.

    Returns
    -------
    Problem
    """
    a = [
        [1.38, -0.2077, 6.715, -5.676],
        [-0.5814, -4.29, 0.0, 0.675],
        [1.067, 4.273, -6.654, 5.893],
        [0.048, 4.273, 1.343, -2.104],
    ]
    b = [[0.0, 0.0], [5.679, 0.0], [1.136, -3.146], [1.136, 0.0]]
    return Problem.from_system(
        (a, b),
        dt=0.05,
        noise_cov=0.01,
        initial_state=[0.0, 10.0, 0.0, 0.0],
        rate=0.98,
        bound=1.0,
        channel=Bernoulli(0.7),
    )


def bursty() -> Problem:
    """The scalar example with the same 40% of packets lost, but in bursts.

    Returns
    -------
    Problem
    """
    return scalar().replace(channel=GilbertElliott(good_to_bad=0.2, bad_to_good=0.3))


def remote() -> Problem:
    """The reactor, seen through two noisy outputs and heard two steps late, with a bound of 2.

    Returns
    -------
    Problem
    """
    sensor = Sensor([[1.0, 0.0, 1.0, -1.0], [0.0, 1.0, 0.0, 0.0]], 0.01)
    return reactor().replace(bound=2.0, sensor=sensor, delay=2)


def hold() -> Problem:
    """The reactor under a controller that holds its last input between packets.

    Returns
    -------
    Problem
    """
    return reactor().replace(between_packets="hold")


def fleet(loops: int = 8) -> SharedLink:
    """Copies of the scalar example that share one transmission a step.

    Parameters
    ----------
    loops : int
        The number of copies.

    Returns
    -------
    SharedLink
    """
    return SharedLink([scalar()]).replace(loops=loops)


def contention(loops: int = 4, priorities: int = 1) -> ContendedLink:
    """Copies of the scalar example that contend for the link, with no scheduler.

    Parameters
    ----------
    loops : int
        The number of copies.
    priorities : int
        The highest bid.

    Returns
    -------
    ContendedLink
    """
    return ContendedLink([scalar()], priorities).replace(loops=loops)


@functools.cache
def scalar_set() -> ProblemSet:
    """Twelve versions of Scalar, and six held-out problems that lie between them.

    The members combine two loss rates, two noise variances and three initial states.

    Returns
    -------
    ProblemSet
    """
    between = [(0.6, 0.55, 25), (0.75, 1, -90), (0.55, 1.2, -30)]
    between += [(0.8, 0.45, 110), (0.5, 0.8, 70), (0.85, 1.2, -20)]
    return ProblemSet.grid(
        scalar(),
        success_prob=[0.45, 0.9],
        noise_cov=[0.4, 1.3],
        initial_state=[15, 50, 155],
        held_out=[
            scalar().replace(success_prob=p, noise_cov=noise, initial_state=start)
            for p, noise, start in between
        ],
    )


@functools.cache
def hold_set() -> ProblemSet:
    """Eight random variations of Hold, and six more that are held out.

    Each entry of the continuous-time matrices is within 10% of Hold's, and the gain is Hold's own.
    From 65% to 90% of the packets arrive. A start has a norm of 2 to 10, and the overshoot is 3.

    Returns
    -------
    ProblemSet
    """
    return ProblemSet.load(Path(__file__).parent / "problem" / "hold-set.toml")


def walk() -> CostProblem:
    """The remote estimation of a random walk, with 30% of packets lost and a price of 100.

    It is an example of Chakravorty, Subramanian and Mahajan (2017).

    Returns
    -------
    CostProblem
    """
    return CostProblem.estimation(1.0, noise_cov=1.0, channel=Bernoulli(0.7), price=100.0)


def reactor_lqg() -> CostProblem:
    """The reactor's plant and link, with identity costs and a price of 5.

    Returns
    -------
    CostProblem
    """
    plant = reactor()
    system = plant.state_matrix, plant.input_matrix
    return CostProblem.lqg(system, noise_cov=plant.noise_cov, channel=plant.channel, price=5.0)


def gateway() -> SharedLink:
    """The remote estimation of eight unlike scalar processes over two slots. Packets are free.

    Returns
    -------
    SharedLink
    """
    growths = 0.9, 0.95, 1.0, 1.0, 1.05, 1.1, 1.15, 1.2
    variances = 4.0, 1.0, 2.0, 0.5, 1.0, 0.25, 1.0, 0.5
    successes = 0.9, 0.6, 0.8, 0.7, 0.6, 0.9, 0.8, 0.85
    loops = [
        CostProblem.estimation(growth, noise_cov=variance, channel=Bernoulli(success))
        for growth, variance, success in zip(growths, variances, successes, strict=True)
    ]
    return SharedLink(loops, slots=2)


_LOOPS = {build.__name__: build for build in (scalar, planar, reactor, bursty, remote, hold)}
_SETS = {"scalar-set": scalar_set, "hold-set": hold_set}

ENV_IDS = {name: f"ETT/{name.capitalize()}-v0" for name in _LOOPS}
"""The environment id of each preset with a single loop."""

PRICED_IDS = {name: env_id.replace("-v0", "Priced-v0") for name, env_id in ENV_IDS.items()}
"""The id of each of those with the priced reward, which is the one to train on."""

LINK_IDS = {"fleet": "ETT/Fleet-v0"}
"""The environment id of each preset with a shared link."""

CONTENTION_ID = "ETT/Contention-v0"
"""In PettingZoo's registries."""

PENDULUM_ID = "ETT/Pendulum-v0"
"""A wrapped environment, which has no problem behind it."""

SET_IDS = {"scalar-set": "ETT/ScalarSet-v0", "hold-set": "ETT/HoldSet-v0"}
"""The environment id of each preset that is a set of problems."""

PRICED_SET_IDS = {name: env_id.replace("-v0", "Priced-v0") for name, env_id in SET_IDS.items()}
"""The id of each of those with the priced reward."""

COST_IDS = {"walk": "ETT/Walk-v0", "reactor-lqg": "ETT/ReactorLQG-v0"}
"""The environment id of each preset that is a cost problem."""

COST_LINK_IDS = {"gateway": "ETT/Gateway-v0"}
"""The environment id of each preset whose cost problems share a link."""

IDS = ENV_IDS | LINK_IDS | {"contention": CONTENTION_ID} | SET_IDS | COST_IDS | COST_LINK_IDS
ALL_PRICED_IDS = PRICED_IDS | PRICED_SET_IDS

_BUILDERS: dict[str, Callable[[], Task]] = {
    **_LOOPS,
    "fleet": fleet,
    "contention": contention,
    **_SETS,
    "walk": walk,
    "reactor-lqg": reactor_lqg,
    "gateway": gateway,
}
for _name, _build in _BUILDERS.items():
    register(Preset(_name, _build), [ids[_name] for ids in (IDS, ALL_PRICED_IDS) if _name in ids])


def preset_named(text: object) -> str | None:
    preset = named(text)
    return None if preset is None else preset.name


def priced_preset(text: object) -> str | None:
    """The preset's name, if this is one of its priced ids."""
    is_priced = isinstance(text, str) and text.strip().lower().endswith("priced-v0")
    return preset_named(text) if is_priced else None


def preset_of(task: Task) -> str | None:
    """The name of the preset that equals it, if there is one."""
    names = [name for name in IDS if (name in SET_IDS) == task.is_set]
    return next((name for name in names if resolve(name) == task), None)
