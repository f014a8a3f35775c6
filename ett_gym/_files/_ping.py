"""The output of ping and fping. A reading must agree with the summary that they print."""

import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

import ett_gym._files.tables as tables
from ett_gym._files._log_forms import Log
from ett_gym._files._sequences import MAX_LENGTH
from ett_gym._files.tables import Piece

_COLOUR = re.compile(r"\x1b\[[\d;]*[a-zA-Z]")

# No pattern is tied to the start of a line, where a logger may have put the time.
_HEAD = re.compile(r"\bPING6?[ (].*")
_REPLY = re.compile(
    r"\d [^\W\d]{2,12} [^\W\d]{1,12} (?P<host>[^\s,]{1,255}?):?(?: \(\S{1,64}\))? ?[:,]? "
    r"(?:icmp_)?[sr]eq=(?P<seq>\d+)(?!\d| [A-Z][a-z]|[^=\n]*=[^=\n]*=[^=\n]*BAD CHECKSUM)"
)
"""As in "64 bytes from host: icmp_seq=1", in any language whose words come in that order."""
_WITHOUT_REPLIES = re.compile(r"\A\s*PING6?[ (]|\bPING \S+ ?\(\S+\)|\d packets transmitted")
_MENTION = re.compile(r"icmp_[sr]eq[= ](\d+)")
_SUMMARY = re.compile(
    r"(?<![\d.:])(\d+) [^\d,\n]{3,40}, (\d+) [^\d,\n]{3,40}(?:,[^\n]*%|$)", re.MULTILINE
)

_FPING = re.compile(r"(?P<host>\S{1,255}) +: \[(?P<seq>\d+)\], (?:(?P<reply>\d+ bytes)|timed out)")
_FPING_SUMMARY = re.compile(r"xmt/rcv/%\w+ = (\d+)/(\d+)/")

_WINDOWS_HEAD = re.compile(r"\bPinging \S.* bytes of data:")
_WINDOWS_WITHOUT_HEAD = re.compile(r'^[^,;\t"\n]*(Reply from |Request timed out)', re.MULTILINE)
"""Not where those words fill a cell of a table."""
_WINDOWS_PACKET = re.compile(
    r"^.*?(?:(?P<reply>Reply from .*time[=<])|Reply from |Request timed out|General failure|"
    r"transmit failed|unreachable|No resources|TTL expired|Hardware error|needs to be fragmented)",
    re.MULTILINE,
)
_WINDOWS_SUMMARY = re.compile(r"Sent = (\d+), Received = (\d+)")
_WINDOWS_ABROAD = re.compile(r"=\d+ [^\W\d]+[=<]\d+ ?\w+ TTL=\d+")


class Totals(NamedTuple):
    sent: int
    received: int


class Ping(NamedTuple):
    log: Log
    has_numbers: bool
    """Whether the log lists sequence numbers. On Windows it has a 0 or a 1 for each packet."""
    summaries: list[Totals]
    """Ping's own counts, if it printed them. fping has one for each host."""
    first: int | None = None
    last: int | None = None
    """The first and last numbers that were sent, where the output says so."""

    def require_agreement(self, outcomes: np.ndarray) -> None:
        read = Totals(len(outcomes), int(outcomes.sum()))
        if self.summaries and read not in self.summaries:
            summary = self.summaries[0]
            cause = (
                "Lines are missing or garbled"
                if self.has_numbers
                else (
                    "Lines are missing, or Windows has counted errors as replies, as it does with "
                    '"Destination host unreachable"'
                )
            )
            raise ValueError(
                f"the lines show {read.received:,} of {read.sent:,} packets received, but ping's "
                f"own summary says {summary.received:,} of {summary.sent:,}. {cause}. "
                "Give the whole "
                "output, or remove the summary if you know the lines to be right"
            )


def _summaries(pattern: re.Pattern[str], text: str) -> list[Totals]:
    return [
        Totals(int(found[1]), int(found[2]))
        for found in itertools.islice(pattern.finditer(text), 256)
    ]


def _require_one_run(*counts: int) -> None:
    if max(counts) > 1:
        raise ValueError("this holds several runs of ping. Give one of them")


def _require_replies(has_replies: object, summaries: list[Totals]) -> None:
    if not has_replies and summaries and summaries[0].received:
        raise ValueError(
            f"this has ping's totals, {summaries[0].received:,} of {summaries[0].sent:,} received, "
            "and no replies that give their order. Run ping without -q, and with LC_ALL=C so that "
            "its language is English"
        )


def _replies(pattern: re.Pattern[str], text: str) -> Log:
    """Each reply's host and number. Two replies may have run together on one line."""

    def pieces() -> Iterator[Piece]:
        start = 1
        for piece in tables.pieces_of(text):
            lines = piece.split("\n")
            found = [
                (number, [reply["host"], reply["seq"]])
                for number, line in enumerate(lines, start)
                for reply in pattern.finditer(line)
                if reply.groupdict().get("reply", True)
            ]
            yield Piece([number for number, _ in found], [cells for _, cells in found])
            start += len(lines)

    return Log(["host", "seq"], pieces(), [])


def _first_number(text: str, heads: list[str], endings: list[str]) -> int | None:
    """Linux counts from 1. BSD, macOS and BusyBox count from 0.

    For IPv6 their headers are much alike, so the replies and the summary are asked first.
    """
    if not (heads or endings):
        return None
    replies = list(itertools.islice(_REPLY.finditer(text[:4096]), 8))
    if any(reply["seq"] == "0" or "icmp_" not in reply[0] for reply in replies):
        return 0  # Only BusyBox writes "seq=" alone.
    if heads and "bytes of data" in heads[0]:
        return 1
    if endings and "packets transmitted" in endings[0]:
        return 0 if "packets received" in endings[0] else 1
    if heads:  # Only Linux leaves out the space before the address, or names a device after it.
        is_linux = re.search(r"PING \S+\(|from \S+ \S*: ", heads[0]) and "-->" not in heads[0]
        return 0 if re.search(r": \d+ data bytes|-->", heads[0]) and not is_linux else 1
    return 1


def _from_unix(text: str) -> Ping:
    heads = [found[0] for found in itertools.islice(_HEAD.finditer(text), 2)]
    endings = [
        found
        for sign in itertools.islice(
            re.finditer(r"--- .* ---\n.*|.*packets transmitted.*", text), 3
        )
        if (found := _SUMMARY.search(sign[0]))
    ]
    _require_one_run(len(heads), len(endings))
    summaries = [Totals(int(found[1]), int(found[2])) for found in endings]
    _require_replies(_REPLY.search(text), summaries)
    first, last = _first_number(text, heads, [found[0] for found in endings]), None
    if summaries and first is not None:
        last = first + summaries[0].sent - 1
    elif not _REPLY.search(text.rstrip().rpartition("\n")[2]):  # It was cut off in an outage.
        last = max(map(int, _MENTION.findall(text[-4096:])[-1:]), default=None)
    return Ping(_replies(_REPLY, text), True, summaries, first, last)


def _from_fping(text: str) -> Ping:
    summaries = _summaries(_FPING_SUMMARY, text[-65536:])
    _require_replies(_FPING.search(text), summaries)
    numbers = [int(found["seq"]) for found in _FPING.finditer(text[-65536:])]
    last = max([totals.sent - 1 for totals in summaries] or numbers, default=None)
    first = 0 if summaries else int(next(_FPING.finditer(text))["seq"])
    return Ping(_replies(_FPING, text), True, summaries, first, last)


def _from_windows(text: str) -> Ping:
    """It prints a line for each packet, and no numbers."""
    _require_one_run(len(_WINDOWS_HEAD.findall(text)))
    packets = list(itertools.islice(_WINDOWS_PACKET.finditer(text), MAX_LENGTH + 1))
    # Ctrl+Break prints a summary and goes on, so only one after the last packet counts them all.
    summaries = _summaries(_WINDOWS_SUMMARY, text[packets[-1].end() if packets else 0 :])[-1:]
    _require_replies(packets, summaries)
    rows = [["1" if packet["reply"] else "0"] for packet in packets]
    return Ping(
        Log(["received"], iter([Piece(range(1, len(rows) + 1), rows)]), []), False, summaries
    )


def read_ping(text: str) -> Ping | None:
    """None if the text is not the output of ping or fping."""
    head = _COLOUR.sub("", text[:4096])
    if _FPING.search(head) or _FPING_SUMMARY.search(head):
        reader = _from_fping
    elif _WINDOWS_HEAD.search(head) or _WINDOWS_WITHOUT_HEAD.search(head):
        reader = _from_windows
    elif _WINDOWS_ABROAD.search(head):
        raise ValueError(
            "this is Windows' ping in a language other than English, whose lost packets cannot be "
            "told from other lines. Write a 1 for each reply and a 0 for each loss, one to a line"
        )
    elif _REPLY.search(head) or _WITHOUT_REPLIES.search(head):
        reader = _from_unix
    else:
        return None
    return reader(_COLOUR.sub("", text))
