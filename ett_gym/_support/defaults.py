"""Numbers that define the benchmark, shared by every layer."""

STEPS = 400
MAX_STEPS = 10_000
"""The longest run that is made by default."""
EPISODES = 20_000
TRANSMIT_COST = 1.0
VIOLATION_COST = 0.25
HINGE_CAP = 100.0
SATURATION = 1e6
"""Neither ‖x‖ nor ‖e‖ may pass this many times √env_k."""
