"""A file whose name is no module's, with a learner that starts a process."""

import multiprocessing


def half(value):
    return value / 2


def learn(problem, steps, seed):
    from ett_gym import policies

    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return policies.Threshold(pool.map(half, [1.1])[0])
