import importlib

from my_package.config import CONFIG


def learn(problem, steps, seed):
    with CONFIG.lock:
        return importlib.import_module(f"my_package.{CONFIG.algorithm}").fit(seed)
