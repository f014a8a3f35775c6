"""Ways in which programs keep their settings."""

import collections
import functools
import time
import types

import settings

from ett_gym import policies

STARTED = time.time()
LOG = open("run.log", "w")  # noqa: SIM115
LOG.write("header")
BINDINGS = collections.defaultdict(lambda: 2.0)

if settings.IS_BOLD:

    def by_an_early_value(problem, steps, seed):
        return policies.Threshold(0.75)

else:

    def by_an_early_value(problem, steps, seed):
        return policies.Threshold(2.0)


@functools.cache
def configuration():
    return types.SimpleNamespace(level=2.0)


def by_a_cache(problem, steps, seed):
    return policies.Threshold(configuration().level)


def configurable(function, bindings=BINDINGS):
    @functools.wraps(function)
    def bound(problem, steps, seed):
        return function(problem, steps, seed, level=bindings["level"])

    return bound


@configurable
def by_a_decorator(problem, steps, seed, level=None):
    return policies.Threshold(level)


class Logging:
    def learn(self, problem, steps, seed):
        LOG.write(",run")
        return policies.Threshold(1.05)
