"""How far the value rule lies above the lower bound, on plants from .mat files with A and B2.

Each is sampled at 0.1 s, with identity costs, noise of variance 0.001 and 20% of packets lost. A
packet costs thirty times what one step's noise does.
"""

import argparse
import time
from pathlib import Path

import numpy as np
import scipy.io

from ett_gym import Bernoulli, CostProblem, analysis

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("plants", nargs="+", type=Path)
    for path in parser.parse_args().plants:
        found, started = scipy.io.loadmat(path), time.perf_counter()
        system = found["A"], found["B2"]
        free = CostProblem.lqg(system, 0.1, noise_cov=1e-3, channel=Bernoulli(0.8))
        price = 30 * float(np.vdot(free.error_weight, free.noise_cov))
        least = analysis.least_cost(free.replace(price=price), 4000, seed=1000)
        print(
            f"{path.stem}: {free.dimension} states, bound {least.low:.5g}, value rule {least:.5g}, "
            f"gap {least / least.low - 1:.1%}, {time.perf_counter() - started:.0f} s",
            flush=True,
        )
