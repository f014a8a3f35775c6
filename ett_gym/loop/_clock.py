"""Whether a receipt is news, and whether it shows that the two ends count their steps differently.

The controller's count is the one that holds. After either end has restarted, the transmitter takes
it from a receipt. If that receipt was late, the count is behind. A fresher receipt mends that, and
so do several packets in a row that seem late by the same number of steps.
"""

import collections

from ett_gym.loop._receipt import Receipt
from ett_gym.loop._recent import MOST_LATE

_EQUALLY_LATE = 8
_DOUBTFULLY_LATE = 8


class Clock:
    def __init__(self, delay: int) -> None:
        self._delay = delay
        self._started: int | None = None
        """The controller's, from the last receipt that was used."""
        self._latest = self._used_at = 0
        """That receipt's step, and the transmitter's own at that time."""
        self._set_at, self._last_heard_at = -1, -1
        self._lateness: collections.deque[int] = collections.deque(maxlen=_EQUALLY_LATE)

    def step_after(self, receipt: Receipt, k: int, began_alike: bool) -> int | None:
        """What the transmitter's last step k is by the controller's count, or None if the receipt
        tells nothing new. ``began_alike`` is whether its u_0 is the one that was expected."""
        is_first, late = self._started is None, k - receipt.step
        has_restarted = not is_first and receipt.started != self._started
        if has_restarted and receipt.started < (self._started or 0):
            # It is from before a restart, unless the controller's own clock has gone back.
            if k - self._used_at <= MOST_LATE:
                return None
        elif not has_restarted and receipt.step < self._latest:
            return None
        is_echo = self._set_at < receipt.heard <= k and receipt.heard_at > self._set_at
        is_ahead = is_echo and receipt.heard > receipt.heard_at
        is_too_late = late > (MOST_LATE if began_alike else self._delay + _DOUBTFULLY_LATE)
        if has_restarted or late < 0 or is_ahead or (is_first and is_too_late):
            k = self._set(receipt.step)
        elif late > MOST_LATE:
            return None
        elif is_echo and self._set_at >= 0 and (behind := self._steps_behind(receipt)):
            k = self._set(k + behind)
        self._started, self._latest, self._used_at = receipt.started, receipt.step, k
        return k

    def _set(self, k: int) -> int:
        self._set_at, self._last_heard_at = k, -1
        self._lateness.clear()
        return k

    def _steps_behind(self, receipt: Receipt) -> int:
        if receipt.heard_at > self._last_heard_at:
            self._last_heard_at = receipt.heard_at
            self._lateness.append(receipt.heard_at - receipt.heard - self._delay)
        is_steady = self._lateness.count(self._lateness[0]) == _EQUALLY_LATE
        return max(self._lateness[0], 0) if is_steady else 0
