"""Cost problems as their papers write them, in the user's own coordinates."""

import numpy as np
from hypothesis import strategies as st

from ett_gym import Bernoulli, CostProblem, GilbertElliott, Sensor


def literal_cost(problem, sends, episodes=2000, steps=900, seed=0):
    """The total cost and its standard error. ``sends(k, error)`` decides, for rows of errors."""
    rng, a, b, gain = (
        np.random.default_rng(seed),
        problem.state_matrix,
        problem.input_matrix,
        problem.gain,
    )
    x, estimate = np.zeros((2, episodes, len(a)))
    totals, first = np.zeros(episodes), steps // 3
    for k in range(1, steps + 1):
        sent = np.broadcast_to(sends(k, x - estimate), episodes)
        arrives = sent & (rng.random(episodes) < problem.channel.success_prob)
        estimate = np.where(arrives[:, None], x, estimate)
        u, error = estimate @ gain.T, x - estimate
        noise = rng.multivariate_normal(np.zeros(len(a)), problem.noise_cov, episodes)
        x = x @ a.T + u @ b.T + noise
        estimate = estimate @ a.T + u @ b.T if problem.predicts else estimate
        if problem.form == "lqg":
            cost = (x @ problem.state_cost * x).sum(1) + (u @ problem.input_cost * u).sum(1)
        else:
            cost = (error @ problem.error_cost * error).sum(1)
            x, estimate = x - estimate, 0 * estimate  # Only the difference matters.
        totals += (cost + problem.price * sent) * (k > first) / (steps - first)
    return totals.mean(), totals.std() / episodes**0.5


def random_cost_problem(seed, n, form, bursty=False, remote=False):
    rng = np.random.default_rng(seed)
    a = rng.normal(size=(n, n))
    a *= rng.uniform(0.6, 1.1) / np.abs(np.linalg.eigvals(a)).max()

    def weight(size):
        root = rng.normal(size=(size, size))
        return root @ root.T + 0.3 * np.eye(size)

    channel = GilbertElliott(0.1, 0.7) if bursty else Bernoulli(rng.uniform(0.7, 1))
    fields = {"noise_cov": weight(n), "channel": channel, "price": rng.uniform(1, 30)}
    if remote:
        fields |= {"delay": int(rng.integers(3)), "sensor": Sensor(np.eye(n), weight(n))}
    if form == "estimation":
        return CostProblem.estimation(a, error_cost=weight(n), **fields)
    system = a, np.eye(n) + 0.2 * rng.normal(size=(n, n))
    return CostProblem.lqg(system, state_cost=weight(n), input_cost=weight(n), **fields)


def cost_problems(plain=False):
    options = st.just(False) if plain else st.booleans()
    forms = st.sampled_from(["lqg", "estimation"])
    seeds = st.integers(0, 10**6)
    return st.builds(random_cost_problem, seeds, st.integers(1, 3), forms, options, options)
