"""What SelfTuning does around the shipped PPO, on right and wrong models.

Each cell has the fraction sent and the mean of ‖x‖²/B, in the later half of a run that is long
enough for the debt to settle. "Told" is a value rule that was tuned for the true loop.
"""

import argparse
from collections.abc import Iterator

from ett_gym import Problem, evaluate, policies, presets
from ett_gym.evaluation import make_policy

SEED = 1000


def cases() -> Iterator[tuple[str, str, Problem, int]]:
    """A label, the preset that was designed for, the loop as it really is, and the steps."""
    for name in ("scalar", "planar", "reactor", "bursty"):
        yield f"{name.title()}, right", name, presets.resolve(name), 4000
    scalar, hold, remote = presets.scalar(), presets.hold(), presets.remote()
    yield "Scalar, 1.5 times the noise's variance", "scalar", scalar.replace(noise_cov=1.5), 4000
    yield "Scalar, 0.4 times", "scalar", scalar.replace(noise_cov=0.4), 4000
    yield "Scalar, 40% delivered", "scalar", scalar.replace(success_prob=0.4), 4000
    faster = scalar.replace(state_matrix=1.07, between_packets=scalar.closed_loop)
    yield "Scalar, a = 1.07", "scalar", faster, 4000
    yield "Hold, twice the variance", "hold", hold.replace(noise_cov=2 * hold.noise_cov), 4000
    noisier = remote.replace(noise_cov=2 * remote.noise_cov)
    yield "Remote, twice the variance", "remote", noisier, 6000
    larger = remote.replace(state_matrix=1.02 * remote.state_matrix)
    yield "Remote, A 2% larger", "remote", larger, 6000


def cell(
    policy: policies.Policy, problem: Problem, truth: Problem, episodes: int, steps: int
) -> str:
    settled = evaluate(policy, problem, episodes, steps, SEED, truth=truth).settled
    return f"{settled.transmission_fraction:.3f}, {settled.ratio:.2f}"


def told(truth: Problem, episodes: int, steps: int) -> str:
    """No rule can be told about a filter that is wrong."""
    if truth.sensor is not None:
        return ""
    settled = truth.replace(initial_state=0 * truth.initial_state)
    return cell(make_policy("value", settled, seed=SEED), settled, settled, episodes, steps)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--episodes", type=int, default=1000)
    episodes = parser.parse_args().episodes
    print("| really | alone | τ = 1,000 | τ = 300 | told |\n|---|--:|--:|--:|--:|")
    for label, name, truth, steps in cases():
        problem, alone = presets.resolve(name), policies.pretrained(name)
        each = [alone, *(policies.SelfTuning(alone, problem, tau) for tau in (1000, 300))]
        cells = [cell(policy, problem, truth, episodes, steps) for policy in each]
        print(f"| {label} | {' | '.join(cells)} | {told(truth, episodes, steps)} |", flush=True)
