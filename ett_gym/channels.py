"""Lossy links. A model is a Markov chain whose state sets the chance that a packet arrives."""

import dataclasses
import functools
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ett_gym._files import files, logs
from ett_gym._support import Array, checks, markov

__all__ = ["Bernoulli", "Channel", "GilbertElliott", "Trace"]


@dataclasses.dataclass(frozen=True)
class Bernoulli:
    """Independent losses: each packet arrives with probability ``success_prob``, in (0, 1]."""

    success_prob: float

    def __post_init__(self) -> None:
        _check_probabilities(self)

    @property
    def mean_success(self) -> float:
        """The long-run share of steps on which a packet would arrive."""
        return self.success_prob

    def chain(self) -> tuple[Array, Array, Array]:
        """The transition matrix, each state's success probability, and the stationary law."""
        return np.ones((1, 1)), np.array([self.success_prob]), np.ones(1)

    def to_dict(self) -> dict[str, Any]:
        """The channel as the ``[channel]`` table of a problem file."""
        return {"type": "bernoulli", **dataclasses.asdict(self)}


@dataclasses.dataclass(frozen=True)
class GilbertElliott:
    """Losses in bursts: a link that moves between a good state and a bad one.

    The link moves at every step, whether or not a packet is sent, and starts from its
    stationary law. A stay in the bad state lasts ``1 / bad_to_good`` steps on average.

    Parameters
    ----------
    good_to_bad, bad_to_good : float
        The probability of each move, per step.
    good_success, bad_success : float
        The probability that a packet arrives in each state.
    """

    good_to_bad: float
    bad_to_good: float
    good_success: float = 1.0
    bad_success: float = 0.0

    def __post_init__(self) -> None:
        _check_probabilities(self)

    @property
    def mean_success(self) -> float:
        """The long-run share of steps on which a packet would arrive."""
        _, success, stationary = self.chain()
        return min(float(stationary @ success), 1.0)

    def chain(self) -> tuple[Array, Array, Array]:
        """The transition matrix, each state's success probability, and the stationary law.

        The good state comes first. A state that the link never visits is left out.
        """
        leave, recover = self.good_to_bad, self.bad_to_good
        if leave + recover == 0:
            raise ValueError(
                "good_to_bad or bad_to_good must be above 0, or the link has no stationary law; "
                "got 0 for both"
            )
        transition = np.array([[1 - leave, leave], [recover, 1 - recover]])
        success = np.array([self.good_success, self.bad_success])
        stationary = np.array([recover, leave]) / (leave + recover)
        visited = stationary > 0
        return transition[np.ix_(visited, visited)], success[visited], stationary[visited]

    def to_dict(self) -> dict[str, Any]:
        """The channel as the ``[channel]`` table of a problem file."""
        return {"type": "gilbert_elliott", **dataclasses.asdict(self)}

    @classmethod
    def fit(cls, outcomes: "ArrayLike | Trace") -> "GilbertElliott":
        """The link most likely to give these outcomes, of which 1 or True is an arrival."""
        trace = outcomes if isinstance(outcomes, Trace) else Trace(outcomes)
        return cls(*_fitted(trace.outcomes.tobytes()))


@functools.lru_cache(maxsize=8)
def _fitted(outcomes: bytes) -> tuple[float, float, float, float]:
    return markov.fit(np.frombuffer(outcomes, np.bool_))


class Trace:
    """A measured link, which replays its recorded outcomes: one for each step, sent or not.

    Each episode starts at a random place and wraps round. Whatever needs a model of the link
    uses :attr:`model`. Verdicts rest on simulation alone.

    Parameters
    ----------
    outcomes : array_like or str
        2 to 1,000,000 of them: 1 or True where a packet arrived, and 0 or False where it did not.
    """

    def __init__(self, outcomes: ArrayLike) -> None:
        if isinstance(outcomes, str):
            outcomes = np.frombuffer("".join(outcomes.split()).encode(), np.uint8) - ord("0")
        array = np.asarray(outcomes)
        if array.ndim != 1 or array.dtype.kind not in "biuf" or not np.isin(array, (0, 1)).all():
            raise ValueError(
                "outcomes must be a flat list of 0 (lost) and 1 (received). To read a file, or "
                "sequence numbers, use Trace.load."
            )
        logs.within_limit(len(array))
        if not array.any():
            raise ValueError("the chance of success must be above 0; this trace never delivers")
        self._bytes = array.astype(np.bool_).tobytes()

    @classmethod
    def load(
        cls,
        path: files.PathLike,
        column: str | int | None = None,
        *,
        means: str | None = None,
        sequence_numbers: bool = False,
        first: int | None = None,
        last: int | None = None,
        wrap: int | None = None,
        where: Mapping[Any, object] | None = None,
    ) -> "Trace":
        """Read a log of 0 and 1, or true and false: one to a line, or a column of a CSV file.

        JSON Lines and the output of ping are read too. What is ambiguous is refused.

        Parameters
        ----------
        column : str or int, optional
            Its name, or its place counted from 1. Needed if there are several, unless just one
            has a name such as ``received``, ``lost`` or ``dropped``.
        means : {"received", "lost"}, optional
            What a 1 stands for. Needed if the column's name does not say. With no name, it is
            ``"received"``.
        sequence_numbers : bool
            The log lists the numbers of the packets that arrived, and the gaps are losses.
        first, last : int, optional
            The first and last number that were sent. Without them, losses at the ends are unseen.
        wrap : int, optional
            The counter's modulus, such as 256 or 65536.
        where : dict, optional
            Keeps only the rows with these values, as in ``{"node": "a"}``. A list allows several.
        """
        if not isinstance(sequence_numbers, bool):
            raise ValueError(f"sequence_numbers must be true or false; got {sequence_numbers!r}")
        if means is not None:
            means = checks.choice("means", means, ("received", "lost"))
        with files.naming(path):
            return cls(
                logs.read_log(path, column, means, sequence_numbers, (first, last, wrap), where)
            )

    @property
    def outcomes(self) -> np.ndarray:
        """True where a packet arrived. The array is read-only."""
        return np.frombuffer(self._bytes, np.bool_)

    @property
    def mean_success(self) -> float:
        """The share of the packets that arrived."""
        return float(self.outcomes.mean())

    @property
    def gaps(self) -> np.ndarray:
        """The steps from each arrival to the next, round the end too. 1 means no loss between."""
        arrivals = np.flatnonzero(self.outcomes)
        return np.diff(arrivals, append=arrivals[0] + len(self._bytes))

    @property
    def longest_outage(self) -> int:
        """The most losses in a row."""
        return int(self.gaps.max()) - 1

    @property
    def summary(self) -> str:
        """What to compare with what you know of the log."""
        return (
            f"{len(self._bytes):,} outcomes, {self.mean_success:.1%} received, with a longest "
            f"outage of {self.longest_outage:,}"
        )

    @property
    def model(self) -> GilbertElliott:
        """The Gilbert–Elliott link fitted to the outcomes by maximum likelihood."""
        return GilbertElliott(*_fitted(self._bytes))

    def chain(self) -> tuple[Array, Array, Array]:
        """That of :attr:`model`."""
        return self.model.chain()

    def to_dict(self) -> dict[str, Any]:
        """The channel as the ``[channel]`` table of a problem file."""
        digits = self.outcomes.view(np.uint8) + ord("0")
        return {"type": "trace", "outcomes": digits.tobytes().decode()}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Trace) and self._bytes == other._bytes

    def __hash__(self) -> int:
        return hash(self._bytes)

    def __repr__(self) -> str:
        return f"Trace({len(self._bytes):,} outcomes, {self.mean_success:.1%} received)"


Channel: TypeAlias = Bernoulli | GilbertElliott | Trace

_TYPES: dict[str, Any] = {"bernoulli": Bernoulli, "gilbert_elliott": GilbertElliott, "trace": Trace}
_TRACE_KEYS: tuple[str, ...] = ("outcomes", "file", "column", "means", "sequence_numbers")
_TRACE_KEYS += ("first", "last", "wrap", "where")


def _check_probabilities(channel: Bernoulli | GilbertElliott) -> None:
    for name, value in dataclasses.asdict(channel).items():
        object.__setattr__(channel, name, checks.probability(name, value))
    if channel.mean_success == 0:
        raise ValueError(f"the chance of success must be above 0; {channel} never delivers")


def _as_trace(table: dict[str, Any], folder: Path) -> Trace:
    checks.reject_unknown(table, _TRACE_KEYS, "[channel] key")
    if table.keys() == {"outcomes"}:
        return Trace(table["outcomes"])
    if "outcomes" in table or "file" not in table:
        raise ValueError("a trace needs either outcomes alone, or a file and how to read it")
    source = folder / str(table.pop("file")).replace("\\", "/")
    try:
        return Trace.load(source, **table)
    except OSError as error:
        raise ValueError(f"cannot read {source}: {error.strerror}") from None


def as_channel(value: Any, folder: Path = Path()) -> Channel:
    """A channel, from itself or from the table that ``to_dict`` gives."""
    for kind in _TYPES.values():
        if isinstance(value, kind):
            checks.refuse_overrides(value, kind, "Record that link's outcomes, and give a Trace.")
            return value
    if not isinstance(value, Mapping):
        raise ValueError(
            "channel must be Bernoulli(success_prob), GilbertElliott(...) or a Trace, or in "
            "a file a "
            f"[channel] table; got {checks.shown(value)}"
        )
    table = dict(value)
    bursty = table.keys() & {field.name for field in dataclasses.fields(GilbertElliott)}
    implied = "trace" if table.keys() & set(_TRACE_KEYS) else "bernoulli"
    name = str(table.pop("type", "gilbert_elliott" if bursty else implied))
    spellings = {key.replace("_", ""): key for key in _TYPES}
    name = spellings.get("".join(filter(str.isalpha, name.lower())), name)
    kind = _TYPES[checks.choice("channel type", name, _TYPES)]
    if kind is Trace:
        return _as_trace(table, folder)
    fields = dataclasses.fields(kind)
    checks.reject_unknown(table, [field.name for field in fields], "[channel] key")
    needed = [field.name for field in fields if field.default is dataclasses.MISSING]
    checks.require_keys(table, needed, f"a {name} channel")
    return kind(**table)
