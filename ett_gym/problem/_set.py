"""Sets of problems that one policy must serve, and their file."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence, Sized
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np

from ett_gym._defaults import SET_EPISODES
from ett_gym._files import files
from ett_gym._objectives import ENVELOPE, Objective
from ett_gym._support import checks
from ett_gym.channels import Bernoulli
from ett_gym.problem import _file
from ett_gym.problem._problem import CHANGEABLE, Problem
from ett_gym.problem._single import (
    changed_loop,
    entry_fields,
    is_a_file,
    loop_of_entry,
    resolve_loop,
)
from ett_gym.problem._system import SystemSource

MAX_PROBLEMS = 4096
_VERSION = 1
_NEAR_DELIVERED, _NEAR_NOISE = 0.9, 1.2
_LONGEST_LABEL = 64


def _require_within_limit(count: int) -> None:
    if count > MAX_PROBLEMS:
        raise ValueError(
            f"a set may have at most {MAX_PROBLEMS:,} problems, held-out ones included; "
            f"got {count:,}"
        )


def _listed(name: str, given: Any) -> list[Any]:
    """Reads no further than the limit, as a generator may have no end."""
    if isinstance(given, str | Mapping) or not isinstance(given, Iterable):
        raise ValueError(f"{name} must be a list; got {checks.shown(given)}")
    _require_within_limit(len(given) if isinstance(given, Sized) else 0)
    found = list(itertools.islice(given, MAX_PROBLEMS + 1))
    _require_within_limit(len(found))
    return found


def _member(source: object) -> Problem:
    return resolve_loop(source, "a set of problems")


def _resolved(what: str, given: list[Any]) -> tuple[Problem, ...]:
    once, found = functools.cache(_member), []
    for number, each in enumerate(given):
        with files.naming(f"{what} {number}"):
            found.append(once(each) if isinstance(each, str) else _member(each))
    return tuple(found)


@dataclasses.dataclass(frozen=True, init=False)
class ProblemSet:
    """Single loops that one policy must serve without being told which it is in.

    The objective is met if it is met for every member, and the fraction sent is their mean.

    Parameters
    ----------
    members : list of problems, preset names or paths
        The problems to serve, counted from 0. They must have the same number of states, and may
        differ in anything else.
    held_out : list of the same
        Further problems that are scored and shown, but nothing is trained, tuned or calibrated on
        them. Together with the members there can be 4,096.

    Examples
    --------
    >>> mine = ProblemSet.grid("scalar", success_prob=[0.5, 0.9], noise_cov=[0.5, 1.0])
    >>> len(mine.members), mine.labels[1]
    (4, 'noise_cov=1, success_prob=0.5')
    """

    __module__ = "ett_gym.problem"

    members: tuple[Problem, ...]
    held_out: tuple[Problem, ...]
    objective: ClassVar[Objective] = ENVELOPE
    changeable: ClassVar[tuple[str, ...]] = CHANGEABLE
    is_set: ClassVar[bool] = True
    """Whether it is a set of problems, whose results come for each member."""
    default_episodes: ClassVar[int] = SET_EPISODES
    """How many episodes score a policy on each problem, unless another number is given."""
    oracle: ClassVar[str | None] = "informed"
    """The name of the policy that knows which member it is in. Scores are relative to it."""

    def __init__(
        self, members: Iterable[SystemSource], held_out: Iterable[SystemSource] = ()
    ) -> None:
        members, held_out = _listed("members", members), _listed("held_out", held_out)
        if not members:
            raise ValueError("a set needs at least one member; got none")
        _require_within_limit(len(members) + len(held_out))
        object.__setattr__(self, "members", _resolved("member", members))
        object.__setattr__(self, "held_out", _resolved("held-out problem", held_out))
        for what, group in (("member", self.members), ("held-out problem", self.held_out)):
            for number, problem in enumerate(group):
                if problem.dimension != self.dimension:
                    raise ValueError(
                        f"one policy needs problems of one dimension: member 0 has "
                        f"{self.dimension} state(s), and {what} {number} has {problem.dimension}"
                    )
        places = {member: number for number, member in enumerate(self.members)}
        for number, problem in enumerate(self.held_out):
            if problem in places:
                raise ValueError(
                    f"held-out problem {number} is also member {places[problem]}, so it would be "
                    "trained on"
                )

    @classmethod
    def grid(
        cls,
        problem: SystemSource,
        *,
        held_out: Iterable[SystemSource] = (),
        **values: Iterable[object],
    ) -> Self:
        """The problem with every combination of the values. The last field changes fastest.

        Each keyword is one that ``Problem.replace`` takes, with a list of its values. For a
        file, a value means what it would mean in that file: with ``dt`` there, a ``state_matrix``
        is in continuous time.
        """
        is_of_a_file = is_a_file(problem) and bool(values.keys() & _file.PLANT_KEYS)
        checks.reject_unknown(values, (*CHANGEABLE, *(_file.PLANT_KEYS if is_of_a_file else ())))
        base = problem if is_of_a_file else _member(problem)
        held_out = _listed("held_out", held_out)
        axes = {name: _listed(f"the values of {name}", axis) for name, axis in values.items()}
        _require_within_limit(math.prod(map(len, axes.values())) + len(held_out))
        points = (dict(zip(axes, each, strict=True)) for each in itertools.product(*axes.values()))
        return cls([changed_loop(base, point) for point in points], held_out)

    @classmethod
    def near(cls, problem: SystemSource) -> Self:
        """The problem and four neighbours, in this order: half the start, twice the start, a
        link that also loses a tenth of what it delivered, and 1.2 times the noise's covariance."""
        centre = _member(problem)
        return cls(
            [
                centre,
                centre.replace(initial_state=centre.initial_state / 2),
                centre.replace(initial_state=centre.initial_state * 2),
                centre.replace(channel=centre.channel.thinned(_NEAR_DELIVERED)),
                centre.replace(noise_cov=centre.noise_cov * _NEAR_NOISE),
            ]
        )

    @property
    def systems(self) -> tuple[Problem, ...]:
        """The systems that are simulated one at a time, which are the members."""
        return self.members

    @property
    def dimension(self) -> int:
        """The number of states of each problem."""
        return self.members[0].dimension

    @functools.cached_property
    def labels(self) -> tuple[str, ...]:
        """What sets each problem apart from the others: the members, then the held-out ones."""
        fields = [_label_fields(problem) for problem in (*self.members, *self.held_out)]
        names = dict.fromkeys(name for described in fields for name in described)
        varied = [
            n for n in names if any(described.get(n) != fields[0].get(n) for described in fields)
        ]
        words = [_in_words(name, [described.get(name) for described in fields]) for name in varied]
        rows = [[column[place] for column in words] for place in range(len(fields))]
        return _told_apart([_label(row) for row in rows], [tuple(row) for row in rows])

    @functools.cached_property
    def clock(self) -> Problem:
        """The problem in whose steps the set's observation scales and thresholds are listed.

        Members with different initial states reach a given level of the envelope at different
        steps. The envelope of this problem passes through the levels of them all. It is the member
        that starts furthest above its bound, slowed down to the slowest member's rate.
        """
        deepest = max(self.members, key=lambda member: member.envelope(0) / member.bound)
        decaying = [member for member in self.members if member.settling_time]
        if all(member.rate <= deepest.rate for member in decaying):
            return deepest
        # A slow member that starts near its bound must not draw the clock out for ever.
        longest = 2 * max(member.settling_time for member in decaying)
        limit = float(deepest.bound / deepest.envelope(0)) ** (0.5 / longest)
        return deepest.replace(rate=min(max(member.rate for member in decaying), limit))

    def map(self, change: Callable[[Problem], Problem]) -> Self:
        """A copy with ``change`` applied to every problem.

        A held-out problem that then equals a member is left out.
        """
        members = [change(member) for member in self.members]
        known = set(members)
        return type(self)(members, [p for p in map(change, self.held_out) if p not in known])

    def replace(self, **changes: Any) -> Self:
        """A copy with other ``members`` or ``held_out``, or with a field of all changed."""
        checks.reject_unknown(changes, ("members", "held_out", *CHANGEABLE))
        found = type(self)(
            changes.pop("members", self.members), changes.pop("held_out", self.held_out)
        )
        return found.map(lambda problem: problem.replace(**changes)) if changes else found

    def to_dict(self) -> dict[str, Any]:
        """The fields, ready for JSON."""
        return files.plain({"members": self.members, "held_out": self.held_out})

    @classmethod
    def from_dict(cls, fields: Mapping[str, Any]) -> Self:
        """The inverse of :meth:`to_dict`."""
        checks.reject_unknown(fields, ("members", "held_out"), "key")
        checks.require_keys(fields, ["members"], "a set")
        return cls(**fields)

    @classmethod
    def load(cls, path: files.PathLike) -> "ProblemSet":
        """Read a TOML file. Bad contents raise a ``ValueError`` that names the file."""
        with files.naming(path):
            return from_table(_file.read_table(path), Path(path).parent)

    def save(self, path: files.PathLike) -> None:
        """Write a TOML file that holds every problem, and that :meth:`load` reads back exactly."""
        lines = ["# An ett-gym set of problems.", f"version = {_VERSION}"]
        for key, group in (("member", self.members), ("held_out", self.held_out)):
            for problem in group:
                lines += ["", f"[[{key}]]", *_file.lines(problem.to_dict(), {}, f"{key}.")]
        files.write_readably(path, "\n".join(lines) + "\n")

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.members, self.held_out)

    def __repr__(self) -> str:
        return f"ProblemSet({len(self.members)} members, {len(self.held_out)} held out)"


def _label_fields(problem: Problem) -> dict[str, object]:
    """Each field as a number or a word where it is one, and otherwise as something to compare."""
    fields: dict[str, object] = {}
    for name, value in vars(problem).items():
        if isinstance(value, np.ndarray):
            is_a_multiple = value.ndim == 2 and np.array_equal(
                value, value[0, 0] * np.eye(len(value))
            )
            is_a_number = value.size == 1 or (
                is_a_multiple and name in ("noise_cov", "norm_weight")
            )
            value = float(value.flat[0]) if is_a_number else value.tobytes()
        if not name.startswith("_"):
            fields[name] = value
    if problem.dimension > 1:
        fields["‖x_0‖"] = float(f"{np.linalg.norm(problem.initial_state):.3g}")
    link = fields.pop("channel")
    fields["success_prob"] = problem.channel.mean_success
    return fields | {"channel": None if isinstance(link, Bernoulli) else link}


def _in_words(name: str, values: Sequence[object]) -> list[str]:
    """One field of each problem, such that different values have different words.

    What is no number or word is named only where it differs from the first member's, and is
    numbered if there are several such.
    """
    numbers = {value for value in values if isinstance(value, int | float)}
    digits = next(
        (d for d in range(4, 17) if len({f"{v:.{d}g}" for v in numbers}) == len(numbers)), 17
    )
    others = dict.fromkeys(
        v for v in values if not isinstance(v, str | int | float) and v != values[0]
    )
    places = {value: place for place, value in enumerate(others, 1) if value is not None}

    def word(value: object) -> str:
        if isinstance(value, str | int | float):
            return f"{name}={value}" if isinstance(value, str) else f"{name}={value:.{digits}g}"
        if value not in places:
            return f"no {name}" if value is None and values[0] and name != "channel" else ""
        return f"own {name}" if len(places) == 1 else f"{name} #{places[value]}"

    return [*map(word, values)]


def _label(words: Sequence[str]) -> str:
    told = [*filter(None, words)]
    while len(told) > 1 and len(", ".join(told)) > _LONGEST_LABEL:
        told[-2:] = ["…"]
    return ", ".join(told)


def _told_apart(labels: Sequence[str], whole: Sequence[tuple[str, ...]]) -> tuple[str, ...]:
    """Labels that were cut short, and so became equal, get a number."""
    groups: dict[str, dict[tuple[str, ...], int]] = {}
    for label, words in zip(labels, whole, strict=True):
        group = groups.setdefault(label, {})
        group.setdefault(words, len(group) + 1)
    return tuple(
        f"{label} #{groups[label][words]}" if len(groups[label]) > 1 else label
        for label, words in zip(labels, whole, strict=True)
    )


def from_table(
    table: dict[str, Any], folder: Path, changes: Mapping[str, Any] | None = None
) -> ProblemSet:
    files.check_version(table.pop("version", 1), _VERSION, "set's file")
    members, held_out = table.get("member", table.get("members")), table.get("held_out", [])
    is_given_twice = table.keys() >= {"member", "members"}
    if not isinstance(members, list) or not isinstance(held_out, list) or is_given_twice:
        raise ValueError(
            'a set needs either members = ["scalar", "mine.toml"] or [[member]] tables, and may '
            "have held_out = [...] or [[held_out]] tables"
        )
    checks.reject_unknown(table, _file.SET_KEYS, "key")
    groups = [[entry_fields(entry) for entry in group] for group in (members, held_out)]
    counts = [
        [checks.integer("count", entry.pop("count", 1)) for entry in group] for group in groups
    ]
    _require_within_limit(sum(map(sum, counts)))
    members = _problems("member", groups[0], counts[0], folder, changes or {})
    held_out = _problems("held-out problem", groups[1], counts[1], folder, changes or {})
    return ProblemSet(members, [p for p in held_out if not changes or p not in members])


def _problems(
    what: str,
    entries: Sequence[dict[str, Any]],
    counts: Sequence[int],
    folder: Path,
    changes: Mapping[str, Any],
) -> list[Problem]:
    found: list[Problem] = []
    for fields, count in zip(entries, counts, strict=True):
        with files.naming(f"{what} {len(found)}"):
            strays = fields.keys() & {"members", "held_out"}
            if strays:
                raise ValueError(f"{min(strays)} must stand above the first [[...]] line")
            found += [_member(loop_of_entry(fields, folder, changes))] * count
    return found
