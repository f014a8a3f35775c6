"""Work out the prices of the ``Priced-v0`` ids again, and compare them with the shipped ones.

Run `python -m baselines.prices` in the checkout. The shipped prices are part of those ids' reward,
and so are frozen. `--write` replaces them, which only a new version of the ids may do.
"""

import argparse

import numpy as np

from ett_gym import ProblemSet, presets
from ett_gym._files import files
from ett_gym._support import versions
from ett_gym.scoring import checked_effort
from ett_gym.simulation import PRICES_FILE, PRICES_FORMAT, PRICES_VERSION, shipped_prices
from ett_gym.tuning import fit_member_prices, fit_objective_prices


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true", help="replace the shipped prices")
    write, found = parser.parse_args().write, {}
    for name in presets.ALL_PRICED_IDS:
        task = presets.resolve(name)
        effort = checked_effort(None, None, 0, task)
        if isinstance(task, ProblemSet):
            lists = fit_member_prices(task, effort)
        else:
            lists = [fit_objective_prices(task, effort)]
        rounded = [[float(f"{price:.4g}") for price in prices] for prices in lists]
        found[name] = rounded if isinstance(task, ProblemSet) else rounded[0]
        line = f"{name}: {sum(map(len, rounded))} prices, the last {rounded[-1][-1]}"
        if not write:
            gap = np.abs(np.hstack(found[name]) / np.hstack(shipped_prices(name)) - 1).max()
            line += f", within {gap:.1%} of the shipped ones"
        print(line, flush=True)
    if write:
        head = {"format": PRICES_FORMAT, "version": PRICES_VERSION, "versions": versions()}
        files.write_atomically(PRICES_FILE, files.to_json(head | {"prices": found}))


if __name__ == "__main__":
    main()
