"""Numbers that define the benchmark, shared by every layer."""

STEPS = 400
MAX_STEPS = 10_000
"""The longest run that is made by default."""
MOST_STEPS = 10_000_000
"""The longest run that can be asked for, summed over a link's loops. Its curves take 2 GB."""


class DefaultCount(int):
    """A keyword's default, which can be told from the same number given by the caller."""


class SuitedCount(int):
    """What that default became for one task. A shield that needs copies for each episode may be
    scored on fewer."""


EPISODES = DefaultCount(20_000)
SET_EPISODES = 4_000
"""For each member of a set of problems, in place of that default."""
MOST_EPISODES = 1_000_000_000
TRAIN_STEPS = 1_638_400


class Default(float):
    """A keyword's default, which can be told from the same number given by the caller."""


TRANSMIT_COST = Default(1.0)
NO_COST, UNIT_COST = Default(0.0), Default(1.0)
"""Weights of the control cost."""
VIOLATION_COST = Default(0.25)
"""With prices, 1 takes its place."""
HINGE_CAP = 100.0
LINEAR_UP_TO = 100.0
"""Past this ‖x‖²/env the priced cost grows like a logarithm, so that one diverged episode cannot
swamp a learner's batch."""
SATURATION = 1e6
"""Neither ‖x‖ nor ‖e‖ may pass this many times √env_k."""
