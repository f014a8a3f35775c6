"""Lossy links. A model is a Markov chain whose state sets the chance that a packet arrives."""

from __future__ import annotations

import abc
import bisect
import dataclasses
import functools
import inspect
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from ett_gym import _markov
from ett_gym._files import files, logs, matrices
from ett_gym._support import Array, checks

__all__ = ["Bernoulli", "Chain", "Channel", "GilbertElliott", "MarkovChannel", "Trace"]

MAX_STATES = 16


class Chain(NamedTuple):
    """A link as a Markov chain, without the states that it never visits.

    Attributes
    ----------
    transition : ndarray
        Entry (i, j) is the probability of moving from state i to state j.
    success : ndarray
        The chance that a packet arrives, in each state.
    stationary : ndarray
        The long-run share of each state, which is also the distribution of the first state.
    """

    transition: Array
    success: Array
    stationary: Array


class Channel(abc.ABC):
    """The base class of every model of a link.

    For a model of your own, derive from this and write :meth:`chain` alone. A problem or a wrapper
    takes it as the :class:`MarkovChannel` of that chain. Give any other link as a :class:`Trace`.

    Attributes
    ----------
    is_exact : bool
        Whether :meth:`chain` is the link itself, so that exact moments and proofs hold for it.
    recording : Trace or None
        The outcomes that it replays, in which case its chain is only fitted to them.
    mean_success : float
        The long-run share of steps on which a packet would arrive.
    """

    file_version: ClassVar[int] = 1
    """The first version of the problem file that can hold it."""

    @abc.abstractmethod
    def chain(self) -> Chain:
        """The transition matrix, each state's success probability, and the stationary
        distribution."""

    @property
    def recording(self) -> Trace | None:
        """The recorded outcomes that the link replays, or None if it is a model."""
        return None

    @property
    def is_exact(self) -> bool:
        """Whether its Markov chain is the link itself, and not only fitted to it."""
        return self.recording is None

    @property
    def mean_success(self) -> float:
        """The long-run share of steps on which a packet would arrive."""
        _, success, stationary = self.chain()
        return min(float(np.dot(stationary, success)), 1.0)

    def draws(
        self, rng: np.random.Generator, count: int, place: int | None
    ) -> tuple[list[bool], int]:
        """Whether a packet would arrive at each of the next ``count`` steps, and where the link
        is after them. ``place`` is where it is now, or None at the start of an episode."""
        transition, success, stationary = map(np.asarray, self.chain())
        if place is None:
            place = int(stationary.cumsum()[:-1].searchsorted(rng.random(), "right"))
        limits, chances, found = transition.cumsum(axis=1)[:, :-1].tolist(), success.tolist(), []
        for luck, move in rng.random((count, 2)).tolist():
            found.append(luck < chances[place])
            place = bisect.bisect_right(limits[place], move)
        return found, place

    def thinned(self, share: float) -> Channel:
        """A link that delivers only this share of the packets that this one delivers."""
        transition, success, _ = self.chain()
        return MarkovChannel(transition, np.multiply(success, checks.probability("share", share)))

    def to_dict(self) -> dict[str, Any]:
        """The channel as the ``[channel]`` table of a problem file."""
        channel = as_channel(self)
        name, kind = next(row for row in TYPES.items() if isinstance(channel, row[1]))
        return {"type": name, **files.plain({key: getattr(channel, key) for key in kind._keys()})}

    @classmethod
    def _keys(cls) -> list[str]:
        return list(inspect.signature(cls).parameters)

    @classmethod
    def _from_table(cls, table: dict[str, Any], folder: Path) -> Self:
        given = inspect.signature(cls).parameters.values()
        needed = [each.name for each in given if each.default is each.empty]
        name = next(name for name, kind in TYPES.items() if kind is cls)
        checks.require_keys(table, needed, f"a {name} channel")
        return cls(**table)

    def _require_deliveries(self) -> None:
        if self.mean_success == 0:
            raise ValueError(f"the chance of success must be above 0; {self} never delivers")


def _check_probabilities(channel: Channel) -> None:
    for name, value in list(vars(channel).items()):
        object.__setattr__(channel, name, checks.probability(name, value))
    channel._require_deliveries()


@dataclasses.dataclass(frozen=True)
class Bernoulli(Channel):
    """A link that loses each packet independently of the others.

    Parameters
    ----------
    success_prob : float
        The probability that a packet arrives, in (0, 1].
    """

    success_prob: float

    def __post_init__(self) -> None:
        _check_probabilities(self)

    def chain(self) -> Chain:
        return Chain(np.ones((1, 1)), np.array([self.success_prob]), np.ones(1))

    def thinned(self, share: float) -> Bernoulli:
        return Bernoulli(self.success_prob * checks.probability("share", share))


@dataclasses.dataclass(frozen=True)
class GilbertElliott(Channel):
    """Losses in bursts: a link that moves between a good state and a bad one.

    The link moves at every step, whether or not a packet is sent, and starts from its stationary
    distribution. A stay in the bad state lasts ``1 / bad_to_good`` steps on average.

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
        if self.good_success < self.bad_success:
            warnings.warn(
                f"this link's good state delivers less ({self.good_success:g}) than its bad one "
                f"({self.bad_success:g}). Both are chances of success, and not of a loss",
                stacklevel=3,
            )

    @classmethod
    def from_loss(cls, loss_rate: float, burst_length: float) -> GilbertElliott:
        """The link that loses this share of its packets, in runs of this mean length.

        Every packet is lost in its bad state, and none in its good one.
        """
        loss_rate = checks.probability("loss_rate", loss_rate)
        length = checks.number("burst_length", burst_length)
        if loss_rate == 1:
            raise ValueError("loss_rate must be below 1, or the link never delivers")
        # Between two runs of losses at least one packet arrives.
        if length < (least := max(loss_rate / (1 - loss_rate), 1.0)) * (1 - 1e-12):
            raise ValueError(
                f"burst_length must be at least {least:.6g} for a loss rate of {loss_rate:g}; "
                f"got {length:g}"
            )
        return cls(min(loss_rate / (1 - loss_rate) / length, 1.0), min(1 / length, 1.0))

    def chain(self) -> Chain:
        """The link as a Markov chain, with the good state first."""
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
        return Chain(transition[np.ix_(visited, visited)], success[visited], stationary[visited])

    def thinned(self, share: float) -> GilbertElliott:
        share = checks.probability("share", share)
        moves = self.good_to_bad, self.bad_to_good
        return GilbertElliott(*moves, self.good_success * share, self.bad_success * share)

    @classmethod
    def fit(cls, outcomes: ArrayLike | Trace) -> GilbertElliott:
        """The link most likely to give these outcomes, of which 1 or True is an arrival."""
        trace = outcomes if isinstance(outcomes, Trace) else Trace(outcomes)
        return cls(*_fitted(trace.outcomes.tobytes()))


@dataclasses.dataclass(frozen=True, init=False)
class MarkovChannel(Channel):
    """A fading link: a Markov chain whose state sets the chance that a packet arrives.

    The link moves at every step, whether or not a packet is sent, and starts from its stationary
    distribution. It must have only one such distribution. It may be periodic.

    Parameters
    ----------
    transition : (S, S) array_like
        Entry (i, j) is the probability of moving from state i to state j, so each row sums to 1.
        A row that does so only to its written digits, such as three times 0.333, is normalised.
        S is at most 16. Text may spell the matrix or name a file, as for ``Problem``.
    success : (S,) array_like
        The probability that a packet arrives in each state.

    Examples
    --------
    >>> fading = MarkovChannel([[0.9, 0.1, 0], [0.2, 0.6, 0.2], [0, 0.5, 0.5]], [1, 0.6, 0])
    >>> round(fading.mean_success, 4)
    0.7647
    """

    file_version: ClassVar[int] = 4

    transition: tuple[tuple[float, ...], ...]
    success: tuple[float, ...]

    def __init__(self, transition: ArrayLike, success: ArrayLike) -> None:
        matrix = checks.matrix("transition", matrices.resolved("transition", transition))
        if len(matrix) > MAX_STATES or matrix.shape[0] != matrix.shape[1]:
            raise ValueError(
                f"transition must be square, with at most {MAX_STATES} states; got shape "
                f"{matrix.shape}. Give a larger link as a Trace of its outcomes"
            )
        chances = checks.vector("success", matrices.resolved("success", success), len(matrix))
        rows = []
        for number, given in enumerate(_markov.as_probabilities(matrix), start=1):
            row = _markov.normalised([checks.probability("transition", p) for p in given])
            if row is None:
                is_transposed = np.allclose(matrix.sum(0), 1, atol=0.01)
                hint = ". Its columns do, so transpose it" if is_transposed else ""
                raise ValueError(
                    f"each row of transition must sum to 1; row {number} sums to "
                    f"{given.sum():.10g}{hint}"
                )
            rows.append(row)
        chances = _markov.as_probabilities(chances)
        object.__setattr__(self, "transition", tuple(rows))
        object.__setattr__(
            self, "success", tuple(checks.probability("success", p) for p in chances)
        )
        self._require_deliveries()

    def chain(self) -> Chain:
        visited, transition, stationary = _markov.long_run(self.transition)
        return Chain(transition.copy(), np.array(self.success)[visited], stationary.copy())

    @classmethod
    def _from_table(cls, table: dict[str, Any], folder: Path) -> Self:
        read = {key: matrices.resolved(key, value, folder) for key, value in table.items()}
        return super()._from_table(read, folder)


@functools.lru_cache(maxsize=8)
def _fitted(outcomes: bytes) -> tuple[float, float, float, float]:
    return _markov.fit(np.frombuffer(outcomes, np.bool_))


class Trace(Channel):
    """A measured link, which replays its recorded outcomes: one for each step, sent or not.

    Each episode starts at a random place, and goes on from the beginning when it reaches the end.
    Whatever needs a model of the link uses :attr:`model`. Verdicts rest on simulation alone.

    Parameters
    ----------
    outcomes : array_like or str
        The outcome of each step, 2 to 1,000,000 in all: 1 or True where a packet arrived, and 0 or
        False where it did not.
    """

    file_version: ClassVar[int] = 2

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
        where: Mapping[str, object] | Mapping[int, object] | None = None,
    ) -> Self:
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
        """The steps from each arrival to the next, and from the last to the first. 1 means no
        loss."""
        arrivals = np.flatnonzero(self.outcomes)
        return np.diff(arrivals, append=arrivals[0] + len(self._bytes))

    @property
    def longest_outage(self) -> int:
        """The most losses in a row."""
        return int(self.gaps.max()) - 1

    @property
    def summary(self) -> str:
        """Its length, share received and longest outage, to check against what you know of the
        log."""
        return (
            f"{len(self._bytes):,} outcomes, {self.mean_success:.1%} received, with a longest "
            f"outage of {self.longest_outage:,}"
        )

    @property
    def model(self) -> GilbertElliott:
        """The Gilbert–Elliott link fitted to the outcomes by maximum likelihood."""
        return GilbertElliott(*_fitted(self._bytes))

    @property
    def recording(self) -> Self:
        return self

    def chain(self) -> Chain:
        """The Markov chain of the model that was fitted to the trace."""
        return self.model.chain()

    def draws(
        self, rng: np.random.Generator, count: int, place: int | None
    ) -> tuple[list[bool], int]:
        if place is None:
            place = int(rng.integers(len(self._bytes)))
        return self.outcomes.take(range(place, place + count), mode="wrap").tolist(), place + count

    def thinned(self, share: float) -> Trace:
        """The same trace with only this share of its arrivals, which are the same at each call."""
        arrivals = np.random.default_rng(0).permutation(np.flatnonzero(self.outcomes))
        outcomes = self.outcomes.copy()
        outcomes[arrivals[round(len(arrivals) * checks.probability("share", share)) :]] = False
        return Trace(outcomes)

    @classmethod
    def _keys(cls) -> list[str]:
        _, *options = inspect.signature(cls.load).parameters
        return ["outcomes", "file", *options]

    @classmethod
    def _from_table(cls, table: dict[str, Any], folder: Path) -> Self:
        if table.keys() == {"outcomes"}:
            return cls(table["outcomes"])
        if "outcomes" in table or "file" not in table:
            raise ValueError("a trace needs either outcomes alone, or a file and how to read it")
        source = folder / str(table.pop("file")).replace("\\", "/")
        try:
            return cls.load(source, **table)
        except OSError as error:
            raise ValueError(f"cannot read {source}: {error.strerror}") from None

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


TYPES: dict[str, type[Channel]] = {
    "bernoulli": Bernoulli,
    "gilbert_elliott": GilbertElliott,
    "markov": MarkovChannel,
    "trace": Trace,
}
"""Every kind of link, by its ``type`` in a file."""
_OTHER_LINKS = "Give that link as a MarkovChannel, or its outcomes as a Trace."


def _as_markov(channel: Channel) -> MarkovChannel:
    """A user's own kind of link, as its chain is now."""
    checks.refuse_overrides(channel, Channel, _OTHER_LINKS, allowed=["chain"])
    with files.naming(f"{type(channel).__name__}.chain()"):
        chain = channel.chain()
        if not isinstance(chain, tuple | list) or len(chain) != 3:
            raise ValueError(
                f"must give (transition, success, stationary); got {checks.shown(chain)}"
            )
        found = MarkovChannel(*chain[:2])
        visited, _, shares = _markov.long_run(found.transition)
        stated = checks.vector("stationary", chain[2], len(visited))
        if not np.allclose(stated[visited], shares, rtol=0, atol=1e-3):
            raise ValueError(
                f"stationary must be the law that transition leaves unchanged, {shares.round(6)}; "
                f"got {stated}. A link cannot start from another"
            )
    return found


def as_channel(value: object, folder: Path = Path()) -> Channel:
    """A channel, from itself or from the table that ``to_dict`` gives."""
    for kind in TYPES.values():
        if isinstance(value, kind):
            checks.refuse_overrides(value, kind, _OTHER_LINKS)
            return value
    if isinstance(value, Channel):
        return _as_markov(value)
    if not isinstance(value, Mapping):
        raise ValueError(
            "channel must be Bernoulli(success_prob) or another of our links, or in a file a "
            f"[channel] table; got {checks.shown(value)}. {_OTHER_LINKS}"
        )
    table = dict(value)
    # Without a type, it is the one that knows most of the keys.
    implied = max(TYPES, key=lambda name: len(table.keys() & set(TYPES[name]._keys())))
    name = str(table.pop("type", implied))
    spellings = {key.replace("_", ""): key for key in TYPES}
    name = spellings.get("".join(filter(str.isalpha, name.lower())), name)
    kind = TYPES[checks.choice("channel type", name, TYPES)]
    checks.reject_unknown(table, kind._keys(), "[channel] key")
    return kind._from_table(table, folder)
