from ett_gym import policies

from . import config


def fit(seed):
    return policies.Threshold(config.LEVEL + seed / 100)
