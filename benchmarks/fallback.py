"""Which learned policies meet the objective only with calibration's safety fallback.

It scores the shipped networks without that fallback. With --train, it also trains stock PPO again
on the two tasks where that wins, with the seed of the leaderboard's median.
"""

import json
import sys
from pathlib import Path

from ett_gym import evaluate, policies, presets
from ett_gym.evaluation import compare

ROOT = Path(__file__).parents[1]


def shipped() -> None:
    for name in (*presets.ENV_IDS, *presets.SET_IDS):
        for algo in ("ppo", "dqn") if name in presets.ENV_IDS else ("ppo",):
            unguarded = policies.without_guard(policies.pretrained(name, algo))
            print(f"{name}, shipped {algo}: {evaluate(unguarded, name).verdict}")


def stock_ppo(name: str) -> None:
    board = json.loads((ROOT / "baselines" / "scores.json").read_text())["presets"][name]
    runs = sorted(board["entries"]["stock PPO"], key=lambda run: run["transmission_fraction"])
    learner = {"stock PPO": f"{ROOT / 'examples' / 'stock_ppo.py'}:learn"}
    row = compare(learner, [name], [runs[len(runs) // 2]["seed"]]).rows[0]
    sent = row["transmission_fraction"]
    print(f"{name}, stock PPO: sends {sent:.4f}, and is {row['unguarded_verdict']} without it")


if __name__ == "__main__":
    shipped()
    for task in ("hold", "hold-set") if "--train" in sys.argv else ():
        stock_ppo(task)
