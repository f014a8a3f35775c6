"""What the policies of a shared link and those of a contended link have in common."""

from __future__ import annotations

from collections.abc import Sequence

from numpy.typing import ArrayLike

from ett_gym._support import Array
from ett_gym.policies._base import Rule, acts_alike
from ett_gym.policies._value import ValueOfInformation
from ett_gym.problem import System


class LinkRule(Rule):
    """A policy that was built for one link."""

    _link: System

    @property
    def link(self) -> System:
        """The link that the policy was built for."""
        return self._link

    def suits(self, system: System) -> bool:
        """Whether this system has the actions and the numbers of states that it was built for."""
        return acts_alike(self._link, system)


class ByScore(LinkRule):
    """One that gives each loop a score, which may be its value of information."""

    level: float

    def _score_by(
        self, by: str, prices: Sequence[ArrayLike] | None, send_probs: Sequence[float | None] | None
    ) -> None:
        self._by = by
        self._rules: list[ValueOfInformation] = []
        """One for each distinct loop, if the score is the value."""
        if by != "value":
            if prices is not None or send_probs is not None:
                raise ValueError(f"prices are for by='value', as are send_probs; got by={by!r}")
            return
        loops = self._link.distinct_loops
        prices = [1.0] * len(loops) if prices is None else prices
        send_probs = [None] * len(loops) if send_probs is None else send_probs
        for name, given in (("prices", prices), ("send_probs", send_probs)):
            if not isinstance(given, list | tuple) or len(given) != len(loops):
                raise ValueError(
                    f"{name} must be a list with an entry for each of the {len(loops)} distinct "
                    "loops"
                )
        for loop, listed, chance in zip(loops, prices, send_probs, strict=True):
            self._rules.append(ValueOfInformation(loop, listed, send_prob=chance))

    @property
    def by(self) -> str:
        """What ranks the loops: ``"age"``, ``"error"`` or ``"value"``."""
        return self._by

    @property
    def prices(self) -> list[Array]:
        """The prices of each distinct loop, if the loops are ranked by value."""
        return [rule.prices for rule in self._rules]

    @property
    def send_probs(self) -> list[float]:
        """The ``send_prob`` of each distinct loop. Together with ``prices`` they define a tuned
        rule."""
        return [rule.send_prob for rule in self._rules]

    def _arguments(self) -> dict[str, object]:
        tuned = {"prices": self.prices, "send_probs": self.send_probs} if self._rules else {}
        return {"link": self._link, "by": self._by, "level": self.level, **tuned}
