"""Runs each learner directly, and through each of compare's ways."""

import decimal
import functools
import json
import logging
import multiprocessing
import os
import threading

import numpy as np
import settings

from ett_gym import evaluate, evaluation, policies, presets


def half(value):
    return value / 2


def with_our_settings(problem, steps, seed):
    from ett_gym import training

    return policies.Threshold(training.PPO_SETTINGS["learning_rate"])


def with_a_library_s_state(problem, steps, seed):
    is_quiet = logging.getLogger("mine").level == logging.ERROR
    return policies.Threshold(decimal.getcontext().prec / 10 + 0.11 * is_quiet)


def with_a_pool(problem, steps, seed):
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return policies.Threshold(pool.map(half, [1.3])[0])


def with_an_archive(archive, problem, steps, seed):
    return policies.Threshold(float(archive["level"]))


def raises(problem, steps, seed):
    return 1 / 0


def dies(problem, steps, seed):
    os._exit(3)


def compared(learners, folder, workers=None):
    options = {"episodes": 100, "calibrate": False, "workers": workers}
    return evaluation.compare(learners, ["scalar"], [3], folder, **options)


def returns(table, learners):
    rows = [row for row in table.rows if row["policy"] in learners]
    return {row["policy"]: row["mean_return"] or row["reason"] for row in rows}


def main():
    settings.IS_BOLD = True  # Before the import of the module that looks at it.
    import cleanrl_style
    import habits
    import registers
    import torch
    from my_package import config, train

    from ett_gym import training

    config.LEVEL, training.PPO_SETTINGS["learning_rate"] = 0.4, 0.45
    decimal.getcontext().prec = 6
    logging.getLogger("mine").setLevel(logging.ERROR)
    habits.configuration().level, habits.BINDINGS["level"] = 0.85, 0.9
    habits.LOG.write(",script")
    np.savez("data.npz", level=0.95)
    renamed = evaluation.imported("ppo-v2.py:learn")
    (torch.ones(300, 300) @ torch.ones(300, 300)).exp()  # This starts OpenMP's threads.

    portable = {"package": train.learn, "settings": with_our_settings, "pool": with_a_pool}
    portable["registers"] = registers.learn
    learners = portable | {
        "cleanrl": cleanrl_style.learn,
        "library": with_a_library_s_state,
        "archive": functools.partial(with_an_archive, np.load("data.npz")),
        "bold": habits.by_an_early_value,
        "cached": habits.by_a_cache,
        "bound": habits.by_a_decorator,
        "logs": habits.Logging().learn,
        "renamed": renamed,
        "yields": lambda problem, steps, seed: iter([(1, policies.Threshold(0.35))]),
    }
    everything = learners | {"raises": raises, "dies": dies}
    table = compared(everything, "forks", 2)
    rows = {row["policy"]: row for row in table.rows}
    found = {"forks": returns(table, learners), "died": rows["dies"]["reason"]}
    found["raised"] = rows["raises"]["traceback"]
    found["computed again"] = compared(everything, "forks").computed

    names = {"cleanrl": "cleanrl_style:learn", "registers": "registers.py:learn"}
    names |= {"renamed": "ppo-v2.py:learn"}
    found["names"] = returns(compared(names, "names", 2), names)
    threading.Thread(target=threading.Event().wait, name="logger", daemon=True).start()
    found["caller"] = returns(compared(learners, "caller", 1), learners)
    table = compared(portable, "shipped", 2)
    found |= {"shipped": returns(table, portable), "table": str(table)}

    found["direct"] = {}
    for label, learn in learners.items():
        policy = policies.Threshold(0.35 if label == "yields" else 0.55)
        if label not in ("yields", "renamed"):  # Python itself cannot spawn from such a file.
            policy = learn(presets.scalar(), 0, 3)
        found["direct"][label] = evaluate(policy, "scalar", 100, seed=3).mean_return
    print(json.dumps(found))


if __name__ == "__main__":
    main()
