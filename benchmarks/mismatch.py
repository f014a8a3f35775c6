"""What a trigger loses when it is calibrated for neighbouring problems too (docs/sets.md)."""

from ett_gym import ProblemSet, calibrate, evaluate, policies
from ett_gym.evaluation import tune_value

SEED = 1000


def cost_of_widening(name: str) -> None:
    near = ProblemSet.near(name)
    for label, policy in ("value", tune_value(name)), ("PPO", policies.pretrained(name, "ppo")):
        before, after = (evaluate(p, near, seed=SEED) for p in (policy, calibrate(policy, near)))
        sent = [each.members[0].transmission_fraction for each in (before, after)]
        print(
            f"{name}, {label}: sends {sent[0]:.4f} → {sent[1]:.4f}, "
            f"worst peak {before.peak_ratio:.2f} → {after.peak_ratio:.2f}, {after.verdict}"
        )


if __name__ == "__main__":
    for preset in "scalar", "hold":
        cost_of_widening(preset)
