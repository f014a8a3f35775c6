"""The rows of the array ``state``, in which the simulator has a column for each episode."""

TRANSMIT_WEIGHT, VIOLATION_WEIGHT = range(2)
"""The reward's weights come first, and outlast a reset."""

DECAY, Z, AGE, GOOD_CHANCE, SQUARED_NORM, DROPPED, SHRUNK, TIME, ESTIMATE = range(2, 11)
"""DECAY is γ c^{2k} ‖x_0‖². SHRUNK is 0, or the factor that saturation has taken off ‖x‖² so far.
TIME is k, and is kept only where there are prices. From ESTIMATE on come the vectors of
``Blocks``."""
