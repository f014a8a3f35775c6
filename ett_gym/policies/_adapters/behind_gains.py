"""Policies that want each observation as it was before the gains, as well as the scaled one."""

from collections.abc import Iterator

from ett_gym.policies._adapters.foreign import Foreign, FromBox, Normalised
from ett_gym.policies._adapters.function import Function, users_code
from ett_gym.policies._base import is_built_in

_DECIDING = ("predict", "decide", "sends")


def asks_to_see_behind(policy: object) -> bool:
    return getattr(policy, "behind_gains", None) is not None


def _within(policy: object) -> Iterator[object]:
    """The policy and all that it calls, without the wrappers that pass ``behind_gains`` on."""
    if isinstance(policy, Function):
        yield from (getattr(function, "__self__", function) for function in users_code(policy))
    elif not isinstance(policy, Foreign | Normalised | FromBox):
        yield policy
    for member in policy.members if is_built_in(policy) else ():
        yield from _within(member)


def _refuse_if_outdated(policy: object) -> None:
    """An inherited ``behind_gains`` would act as the parent, and not as a subclass that differs."""
    for kind in type(policy).__mro__:
        if "behind_gains" in vars(kind):
            return
        changed = [name for name in _DECIDING if name in vars(kind)]
        if changed:
            raise ValueError(
                f"{kind.__name__} has its own {changed[0]} but inherits behind_gains, which "
                "calibration would call in its place. Define behind_gains there too, or set "
                "behind_gains = None"
            )


def sees_behind_gains(actor: object) -> bool:
    """Whether to call its ``behind_gains``. One that is there but out of reach is refused."""
    outermost = actor
    while isinstance(outermost, Foreign | Normalised | FromBox):
        outermost = outermost.members[0]
    if asks_to_see_behind(outermost):
        if "behind_gains" not in getattr(outermost, "__dict__", ()):
            _refuse_if_outdated(outermost)
        return True
    hidden = list(filter(asks_to_see_behind, _within(actor)))
    if hidden:
        raise ValueError(
            f"the behind_gains of {type(hidden[0]).__name__} cannot be called: it needs a predict "
            "with state, and works neither on a contended link, in a Ledger nor behind a stack of "
            "frames. Set behind_gains = None to calibrate without it"
        )
    return False
