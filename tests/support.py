"""Random problems, and slow but literal versions of the model to test against."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import scipy.linalg
from hypothesis import strategies as st

from ett_gym import Bernoulli, GilbertElliott, MarkovChannel, Problem, Sensor, Trace, analysis

ROOT = Path(__file__).parents[1]


def scalar_problem(a=1.05, abar=0.931, p=0.6, noise=1.0, x0=155.0, rate=0.98, bound=15.5):
    return Problem(a, 1.0, abar - a, noise, x0, rate, bound, Bernoulli(p))


COUNTEREXAMPLE = scalar_problem(a=1.1, abar=0.65, p=0.8, x0=1.0, bound=2.5)
HEAVY = scalar_problem(a=1.3, abar=0.5, x0=10, bound=40)
"""Always transmitting settles at 9% of the bound, but ‖x‖² has infinite variance."""


def pendulum():
    """Sampled so fast that it falls only after step 400."""
    spec = {"noise_cov": 1e-7, "initial_state": [0.2, -0.6], "rate": 0.999, "bound": 0.01}
    return Problem.from_system(([[0, 1], [9.81, 0]], [0, 1]), 0.001, channel=Bernoulli(0.8), **spec)


def random_problem(seed, n, bursty=False, noise="gaussian"):
    """A mildly unstable plant on a link good enough for light tails."""
    rng = np.random.default_rng(seed)

    def with_radius(radius):
        matrix = rng.normal(size=(n, n))
        return matrix * radius / np.abs(np.linalg.eigvals(matrix)).max()

    a, closed = with_radius(rng.uniform(0.7, 1.1)), with_radius(rng.uniform(0.1, 0.9))
    root = rng.normal(size=(n, n))
    channel = Bernoulli(rng.uniform(0.7, 1.0))
    if bursty:
        channel = GilbertElliott(*rng.uniform([0.05, 0.5, 0.85, 0.0], [0.3, 0.9, 1.0, 0.3]))
    start, rate, bound = 8 * rng.normal(size=n), rng.uniform(0.9, 0.99), rng.uniform(2, 40)
    return Problem(a, np.eye(n), closed - a, root @ root.T, start, rate, bound, channel, noise)


def problems(max_dimension=4, bursty=None):
    return st.builds(
        random_problem,
        st.integers(0, 2**32 - 1),
        st.integers(1, max_dimension),
        st.booleans() if bursty is None else st.just(bursty),
        st.sampled_from(["gaussian", "uniform", "laplace"]),
    )


CONTROLLERS = ("predict", "hold", "zero", "wrong")


def with_controller(problem, name):
    wrong = problem.closed_loop - 0.05 * problem.state_matrix
    return problem.replace(between_packets=wrong if name == "wrong" else name)


def own_model(problem):
    given, identity = problem.between_packets, np.eye(problem.dimension)
    if not isinstance(given, str):
        return given
    return {"predict": problem.closed_loop, "hold": identity, "zero": 0 * identity}[given]


def companion(n, slowest, bound=1.0, success=1.0, fastest=1.01, gap=0.01):
    """As tf2ss gives it."""
    open_loop, closed = (np.poly(first - gap * np.arange(n)) for first in (fastest, slowest))
    a, q = np.eye(n, k=-1), np.eye(n)[:, :1]
    a[0] = -open_loop[1:]
    gain = (open_loop - closed)[None, 1:]
    return Problem(a, q, gain, 1e-12 * q @ q.T, np.zeros(n), 0.98, bound, Bernoulli(success))


class LiteralModel:
    """The paper's equations in x and x̂, one episode, drawing in the documented order."""

    def __init__(self, problem, seed):
        self.problem, self.rng = problem, np.random.default_rng(seed)
        self.x = self.estimate = self.x_received = problem.initial_state
        self.k = self.last_reception = 0
        channel = problem.channel
        self.good_chance = 1.0
        if isinstance(channel, GilbertElliott):
            self.good_chance = channel.bad_to_good / (channel.bad_to_good + channel.good_to_bad)
        self.step(0)

    def draw(self):
        n = self.problem.dimension
        unit = {
            "gaussian": lambda: self.rng.standard_normal(n),
            "uniform": lambda: self.rng.uniform(-(3**0.5), 3**0.5, n),
            "laplace": lambda: self.rng.laplace(0, 0.5**0.5, n),
        }[self.problem.noise]()
        return scipy.linalg.sqrtm(self.problem.noise_cov).real @ unit, self.delivers()

    def delivers(self):
        luck, chance, channel = self.rng.random(), self.good_chance, self.problem.channel
        if isinstance(channel, Bernoulli):
            return luck < channel.success_prob
        if luck < chance:
            self.good_chance = 1 - channel.good_to_bad
            return luck / chance < channel.good_success
        self.good_chance = channel.bad_to_good
        return (1 - luck) / (1 - chance) <= channel.bad_success

    def step(self, action):
        p = self.problem
        noise, delivers = self.draw()
        self.received = bool(action and delivers)
        self.dropped = bool(action and not delivers)
        if self.received:
            self.estimate, self.x_received, self.last_reception = self.x, self.x, self.k
        control = p.gain @ self.estimate
        self.x = p.state_matrix @ self.x + p.input_matrix @ control + noise
        self.estimate = own_model(p) @ self.estimate
        self.k += 1
        self.age = self.k - self.last_reception
        self.z = p.rate ** (2 * self.age) * self.x_received @ self.x_received
        self.envelope = max(p.rate ** (2 * self.k) * p.initial_state @ p.initial_state, p.bound)
        self.cost = min(max(self.x @ self.x / self.envelope - 1, 0), 100)

    @property
    def observation(self):
        lengths = [*self.x, *(self.x - self.estimate), self.z**0.5, self.problem.bound**0.5]
        return np.array([*np.divide(lengths, self.envelope**0.5), 1 / self.age, self.dropped])


def lookahead_series(problem, x, e, z, horizon, terms=400):
    """G from its definition: the mean of h over the time of the next reception."""
    a, closed, p = problem.state_matrix, problem.closed_loop, problem.channel.mean_success
    estimate, error, spread = np.subtract(x, e), np.array(e, float), np.zeros_like(a)
    total = 0.0
    for s in range(horizon + terms):
        if s >= horizon:
            moment = (estimate + error) @ (estimate + error) + np.trace(spread)
            h = moment - max(problem.rate ** (2 * s) * z, problem.bound)
            total += p * (1 - p) ** (s - horizon) * h
        estimate, error, spread = closed @ estimate, a @ error, a @ spread @ a.T + problem.noise_cov
    return total


def silence_costs(problem, lags, send_prob=1.0):
    """D_0, D_1, … for each state of the link, by definition: shape (lags, states, 2n, 2n)."""
    transition, success, _ = problem.channel.chain()
    closed, n, p = problem.closed_loop, problem.dimension, success[:, None, None]
    own = own_model(problem)
    unheard = np.block([[own, 0 * own], [closed - own, problem.state_matrix]])
    heard = np.block([[own, own], [closed - own, closed - own]])
    weights, costs = np.tile(np.eye(n), (len(success), 2, 2)), []
    for _ in range(lags):
        mixed = np.einsum("st,tab->sab", transition, weights)
        without, with_packet = unheard.T @ mixed @ unheard, heard.T @ mixed @ heard
        costs.append(p * (without - with_packet))
        weights = send_prob * p * with_packet + (1 - send_prob * p) * without
    return np.array(costs)


def tightened(problem, slack):
    """The problem with the least bound that always transmitting meets, times ``slack``."""
    moments = analysis.second_moments(problem, 1500)
    decaying = problem.replace(bound=1e-9).envelope(np.arange(1501))
    least = max(
        moments[1:][moments[1:] > decaying[1:]].max(), analysis.limit_second_moment(problem)
    )
    return problem.replace(bound=slack * least)


def run_python(*arguments, **options):
    return subprocess.run(
        [sys.executable, *map(str, arguments)], capture_output=True, text=True, **options
    )


@st.composite
def combinations(draw):
    """Random problems with every option and kind of link."""
    rng, n = np.random.default_rng(draw(st.integers(0, 10**6))), draw(st.integers(1, 3))
    link = draw(st.sampled_from(["independent", "bursts", "fading", "trace"]))
    noise = draw(st.sampled_from(["gaussian", "uniform", "laplace"]))
    problem = random_problem(int(rng.integers(2**32)), n, link == "bursts", noise)
    changes = {"delay": draw(st.integers(0, 3)), "overshoot": draw(st.sampled_from([1, 4]))}
    changes["initial_state"] = draw(st.sampled_from([0, 1, 30])) * problem.initial_state
    if link == "fading":
        states = draw(st.integers(2, 4))
        changes["channel"] = MarkovChannel(
            rng.dirichlet(np.ones(states), states), rng.uniform(0.6, 1, states)
        )
    if link == "trace":
        changes["channel"] = Trace(np.append(rng.random(30) < 0.85, [0, 1]))
    if draw(st.booleans()):
        changes["norm_weight"] = (factor := rng.normal(size=(n, n))) @ factor.T + 0.1 * np.eye(n)
    if outputs := draw(st.integers(0, 2)):
        changes["sensor"] = Sensor(rng.normal(size=(outputs, n)), rng.uniform(0.1, 2, outputs))
        changes["noise"] = "gaussian"
    problem = with_controller(problem.replace(**changes), draw(st.sampled_from(CONTROLLERS)))
    return problem.replace(bound=draw(st.sampled_from([1, 10, 100])) * problem.bound)
