"""Reading files as people save them, and writing files atomically."""

import codecs
import contextlib
import contextvars
import csv
import io
import json
import math
import os
import re
import shutil
import sys
import tomllib
import uuid
import warnings
import weakref
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any, TypeAlias

import numpy as np

from ett_gym._support import checks

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PathLike: TypeAlias = str | os.PathLike[str]

MAX_FILE_BYTES = 32 * 2**20
UNREADABLE = "\ufffd"

# In double quotes, TOML reads the backslashes of a Windows path as escapes.
_QUOTED = re.compile(r"'[^'\n]*'|#.*|" + r'"((?:[^"\\\n]|\\.)*)"')
_PATH_ESCAPE = re.compile(r"\\(?!u[0-9a-fA-F]{4}|U[0-9a-fA-F]{8}|\")")

# UTF-32 comes first because its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class BusyFolderError(FileExistsError, ValueError):
    """Another command holds a folder."""


@contextlib.contextmanager
def naming(path: PathLike) -> Iterator[None]:
    """Put the file's name in front of any complaint about its contents."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{os.fspath(path)}: {error}") from None


_NOTES: contextvars.ContextVar[list[str] | None] = contextvars.ContextVar("notes", default=None)


@contextlib.contextmanager
def noting() -> Iterator[list[str]]:
    """Collect a sentence on each matrix and log that is read, for the user to check."""
    notes: list[str] = []
    token = _NOTES.set(notes)
    try:
        yield notes
    finally:
        _NOTES.reset(token)


def note(sentence: str) -> None:
    notes = _NOTES.get()
    if notes is not None and sentence not in notes:
        notes.append(sentence)


def read_bytes(path: PathLike) -> bytes:
    with open(path, "rb") as file:
        content = file.read(MAX_FILE_BYTES + 1)
    _check_size(len(content))
    return content


def _check_size(size: int) -> None:
    if size > MAX_FILE_BYTES:
        raise ValueError(f"the contents are larger than the limit of {MAX_FILE_BYTES >> 20} MiB")


def read_text(path: PathLike) -> str:
    """Text in any Unicode encoding. Each byte of a legacy code page becomes ``UNREADABLE``."""
    content = read_bytes(path)
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in content[:2]:
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    return content.decode(encoding, "replace").replace("\r\n", "\n").replace("\r", "\n")


def _fold_keys(value: Any) -> Any:
    if isinstance(value, list):
        return [_fold_keys(item) for item in value]
    if not isinstance(value, dict):
        return value
    folded = {}
    for key, item in value.items():
        name = key.strip().lower().replace("-", "_").replace(" ", "_")
        if name in folded:
            raise ValueError(f"the key {name!r} is given twice, once as {key!r}")
        folded[name] = _fold_keys(item)
    return folded


def _check_strings(text: str) -> None:
    """Refuse what would silently change a line's meaning. A comment cannot, whatever its bytes."""
    for number, line in enumerate(text.split("\n"), start=1):
        for found in _QUOTED.finditer(line):
            if found[0].startswith("#"):
                line = line[: found.start()]
            elif (
                (inner := found[1] or "")
                and re.search(r"\.[a-zA-Z]|\\[^nt]", inner)
                and _PATH_ESCAPE.search(inner.replace("\\\\", ""))
            ):
                raise ValueError(
                    f"line {number} has a backslash inside double quotes, where TOML reads it as "
                    f"an escape. Put a Windows path in single quotes, as in '{inner[:80]}', or "
                    "write it with forward slashes."
                )
        if UNREADABLE in line:
            raise ValueError(
                f"line {number} is not UTF-8 or UTF-16 text. A TOML file saved as UTF-8 is needed."
            )


def read_toml(path: PathLike) -> dict[str, Any]:
    """Parse a TOML file in any Unicode encoding, with its keys in lower snake case."""
    text = read_text(path)
    _check_strings(text)
    try:
        return _fold_keys(tomllib.loads(text))
    except RecursionError:
        raise ValueError("not valid TOML: the brackets nest too deeply") from None
    except tomllib.TOMLDecodeError as error:
        message = f"not valid TOML: {error}"
        _, found, rest = str(error).rpartition("at line ")
        if found:
            line = text.split("\n")[int(rest.split(",")[0]) - 1].strip()
            message += (
                f" in {line[:80]!r}. Write numbers as 0.5, matrices as [[1, 2], [3, 4]] or "
                '"[1 2; 3 4]", and text in "straight quotes".'
            )
        raise ValueError(message) from None


def reject_strays(table: Mapping[str, Any], section: str, keys: Iterable[str]) -> None:
    """TOML puts every key after a ``[section]`` line inside it, which people rarely intend."""
    inner = table.get(section)
    if isinstance(inner, dict) and (strays := [key for key in keys if key in inner]):
        raise ValueError(f"{', '.join(strays)} must stand above the [{section}] line, not below it")


def check_version(version: object, current: int, what: str) -> None:
    if version is None:
        raise ValueError(f"the {what} has no format version; it needs version = {current}")
    if checks.integer("version", version) > current:
        raise ValueError(
            f"the {what} has format version {version}, and this release reads up to {current}. "
            "Upgrade ett-gym."
        )


def _checked_header(header: Any, kind: str, version: int) -> dict[str, Any]:
    if not isinstance(header, dict) or header.get("format") != kind:
        raise ValueError(f"not an {kind} file")
    check_version(header.get("version"), version, kind)
    return header


def unpack_arrays(content: bytes) -> dict[str, np.ndarray]:
    """The arrays of a ``.npz`` file. Pickled objects are refused."""
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            _check_size(sum(entry.file_size for entry in archive.infolist()))
            names = [name for name in archive.namelist() if name.endswith(".npy")]
            return {
                name.removesuffix(".npy"): np.load(
                    io.BytesIO(archive.read(name)), allow_pickle=False
                )
                for name in names
            }
    except (zipfile.BadZipFile, zlib.error, EOFError, MemoryError, RuntimeError) as error:
        raise ValueError(f"not a readable .npz file ({error})") from None


def pack_record(kind: str, version: int, header: Mapping[str, Any], arrays: Mapping) -> bytes:
    """A ``.npz`` file that holds arrays and a versioned JSON header."""
    text = json.dumps({"format": kind, "version": version, **header})
    buffer = io.BytesIO()
    np.savez(buffer, header=np.frombuffer(text.encode(), np.uint8), **arrays)
    return buffer.getvalue()


def _popped_header(arrays: dict[str, np.ndarray]) -> dict[str, Any]:
    try:
        header = json.loads(arrays.pop("header").tobytes())
    except (KeyError, ValueError):
        return {}
    return header if isinstance(header, dict) else {}


def format_of(content: bytes) -> object:
    """What a record's header says that it is."""
    return _popped_header(unpack_arrays(content)).get("format")


def unpack_record(
    content: bytes, kind: str, version: int
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    arrays = unpack_arrays(content)
    return _checked_header(_popped_header(arrays), kind, version), arrays


def write_atomically(path: PathLike, content: bytes | str) -> None:
    """Replace the file in one step, so that a kill leaves the old contents or the new."""
    target = Path(path).resolve()
    target.parent.mkdir(parents=True, exist_ok=True)
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with open(draft, "xb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None
    finally:
        draft.unlink(missing_ok=True)


def write_readably(path: PathLike, content: bytes | str) -> None:
    """As :func:`write_atomically`, but refuse a file that would be too large to read back."""
    content = content.encode() if isinstance(content, str) else content
    with naming(path):
        _check_size(len(content))
    write_atomically(path, content)


_LOCK_FILES: weakref.WeakSet[IO[str]] = weakref.WeakSet()


def _close_lock_files() -> None:
    """In a fork, which would otherwise hold its parent's locks even after the parent's death."""
    for file in list(_LOCK_FILES):
        file.close()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_close_lock_files)


@contextlib.contextmanager
def _locked(path: Path) -> Iterator[None]:
    """Raises ``BlockingIOError`` if another has the lock.

    On POSIX this calls ``flock`` itself. Where that fails, filelock would fall back on a file whose
    mere presence is the lock, and which outlives a killed process.
    """
    if sys.platform == "win32":
        import filelock

        try:
            held = filelock.FileLock(path, timeout=0).acquire()
        except filelock.Timeout:
            raise BlockingIOError from None
        with held:
            yield
    else:
        import fcntl

        with path.open("a") as file:
            _LOCK_FILES.add(file)
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise
            except OSError as error:
                warnings.warn(
                    f"this file system cannot lock {path} ({error}), so nothing keeps another "
                    "command out of that folder meanwhile",
                    stacklevel=1,
                )
            yield


@contextlib.contextmanager
def holding(folder: PathLike) -> Iterator[None]:
    """Refuse a folder that another command is working in, and keep others out of it meanwhile.

    The lock is the operating system's, so it ends with its process, however that ends.
    """
    folder, lock = Path(folder), contextlib.ExitStack()
    new = [each for each in (folder, *folder.parents) if not each.exists()]
    folder.mkdir(parents=True, exist_ok=True)
    try:
        lock.enter_context(_locked(folder / ".lock"))
    except BlockingIOError:
        raise BusyFolderError(
            f"another command is working in {folder}, and holds {folder / '.lock'}. Wait for it, "
            "or choose another folder."
        ) from None
    try:
        yield
    finally:
        is_unused = new and {path.name for path in folder.iterdir()} <= {".lock"}
        lock.close()
        if is_unused:
            shutil.rmtree(folder, ignore_errors=True)
            with contextlib.suppress(OSError):  # Something else has been put there since.
                for parent in new[1:]:
                    parent.rmdir()


def save_figure(figure: "Figure", path: PathLike) -> None:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=100)
    write_atomically(path, buffer.getvalue())


def plain(value: Any) -> Any:
    """The value in JSON's types. JSON has no infinity, so that becomes ``None``."""
    if hasattr(value, "to_dict"):
        return plain(value.to_dict())
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value


def changed_keys(stored: Mapping[str, Any], current: Mapping[str, Any]) -> list[str]:
    """Where two plain records differ. An LQR gain's last digits vary with the SciPy build."""

    def same(old: Any, new: Any) -> bool:
        if isinstance(old, dict) and isinstance(new, dict):
            return old.keys() == new.keys() and not changed_keys(old, new)
        if isinstance(old, list) and isinstance(new, list):
            return len(old) == len(new) and all(map(same, old, new))
        if isinstance(old, float) and isinstance(new, float):
            return math.isclose(old, new, rel_tol=1e-10)
        return bool(old == new)

    return [key for key, value in current.items() if not same(stored.get(key), value)]


def to_json(value: Any) -> str:
    return json.dumps(plain(value), indent=1, allow_nan=False) + "\n"


def read_json(path: PathLike, kind: str, version: int) -> dict[str, Any]:
    with naming(path):
        return _checked_header(json.loads(read_bytes(path)), kind, version)


def to_csv(rows: Sequence[Mapping[str, object]], columns: Sequence[str]) -> str:
    def inert(value: object) -> object:
        """A spreadsheet would run text that starts like a formula."""
        risky = isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r"))
        return f"'{value}" if risky else value

    def line(cells: Iterable[object]) -> str:
        # The writer quotes the characters of its own line ending, so that must have both.
        text = io.StringIO()
        csv.writer(text, lineterminator="\r\n").writerow(cells)
        return text.getvalue().removesuffix("\r\n") + "\n"

    return line(columns) + "".join(line(inert(row.get(n)) for n in columns) for row in rows)


def write_rows(
    path: PathLike, rows: Sequence[Mapping[str, Any]], columns: Sequence[str] | None = None
) -> None:
    """A CSV file, by default with the first row's columns."""
    write_atomically(path, to_csv(rows, columns or list(rows[0])))
