"""Any Gymnasium environment behind a lossy link, its triggers and its trade-off.

The verdicts here are about the task's mean return, not about a second moment.
"""

from ett_gym.wrappers._link import LossyLink, Parts
from ett_gym.wrappers._pendulum import pendulum, swing_up
from ett_gym.wrappers._table import Entry, TradeOff
from ett_gym.wrappers._trade_off import trade_off
from ett_gym.wrappers._triggers import ActionChange, ObservationChange

__all__ = [
    "ActionChange",
    "Entry",
    "LossyLink",
    "ObservationChange",
    "Parts",
    "TradeOff",
    "swing_up",
    "trade_off",
]
