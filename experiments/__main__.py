"""Draw the paper's figures and our studies, and print the numbers that the docs quote."""

import argparse
import importlib
from pathlib import Path

from ett_gym._files import files

PAPER = ["open_loop_cases", "scalar_example", "periodic", "sequences", "vector_example"]
STUDIES = ["counterexample", "vector_bound", "trade_off", "wrong_model", "comparison"]
STUDIES += ["false_verdicts", "delay_and_noise", "capacity", "contention", "pendulum"]
STUDIES += ["optimal_levels"]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of: paper, {', '.join(PAPER + STUDIES)}")
    parser.add_argument("--out", type=Path, default=Path(__file__).parent / "figures")
    options = parser.parse_args()
    names = [name for word in options.names for name in (PAPER if word == "paper" else [word])]
    if unknown := set(names) - {*PAPER, *STUDIES}:
        parser.error(f"unknown experiment {unknown.pop()!r}; see --help")
    for name in names or PAPER + STUDIES:
        print(f"== {name}", flush=True)
        files.save_figure(
            importlib.import_module(f"experiments.{name}").draw(), options.out / f"{name}.png"
        )


if __name__ == "__main__":
    main()
