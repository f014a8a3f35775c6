"""Serving the loops of a shared link in turn, and what the exact moments say of that."""

from ett_gym.moments._dynamics import Schedule
from ett_gym.moments._schedules import LONGEST_PERIOD, is_witness, longest_passing
from ett_gym.problem import System


def shortest_round(link: System) -> int:
    return -(-len(link.loops) // link.slots)


def turns(link: System, period: int) -> tuple[Schedule, ...]:
    """Each loop's schedule, if the first ``slots`` loops are served at k = 1, the next at 2, …."""
    return tuple(
        Schedule(period, phase=(i // link.slots + 1) % period) for i in range(len(link.loops))
    )


def longest_round(link: System, limit: int = LONGEST_PERIOD) -> int | None:
    """The longest period, up to ``limit`` or the shortest possible, at which every loop is met."""

    def meets(period: int) -> bool:
        pairs = zip(link.loops, turns(link, period), strict=True)
        return all(is_witness(loop, schedule) for loop, schedule in pairs)

    return longest_passing(meets, shortest_round(link), limit)
