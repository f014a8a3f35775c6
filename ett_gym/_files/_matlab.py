"""Variables in MATLAB's files: up to -v7 through SciPy, and -v7.3 through h5py."""

import contextlib
import io
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ett_gym._support import checks

_OBJECT = (
    "is a MATLAB object, which only MATLAB can read. Save its matrices as plain variables; for a "
    "model, get them with [A, B, C, D] = ssdata(sys)."
)
_UNREADABLE = object()


def _is_hdf5(path: Path) -> bool:
    with open(path, "rb") as file:
        return file.read(128)[124:] in (b"\0\2IM", b"\2\0MI")


def _variable_files(path: Path) -> Iterator[io.BytesIO]:
    """Each variable of a -v6 or -v7 file, as a file of its own."""
    with open(path, "rb") as file:
        header = file.read(128)
        while len(tag := file.read(8)) == 8:
            size = int.from_bytes(tag[4:], "little" if header[126:] == b"IM" else "big")
            yield io.BytesIO(header + tag + file.read(min(size, path.stat().st_size)))


def _loaded(path: Path, wanted: str | None) -> dict[str, Any]:
    """One variable that SciPy cannot read, such as text with an emoji, must not spoil the rest."""
    import scipy.io

    names = wanted and [wanted]
    found: dict[str, Any] = {}
    with warnings.catch_warnings(action="ignore"):  # All objects get one name.
        try:
            return scipy.io.loadmat(path, variable_names=names)
        except Exception:
            if scipy.io.matlab.matfile_version(path)[0] != 1:
                raise
            for part in _variable_files(path):
                # Read byte by byte, text has at least as many characters as MATLAB counted.
                for options in ({}, {"uint16_codec": "latin-1", "chars_as_strings": False}):
                    with contextlib.suppress(Exception):
                        found |= scipy.io.loadmat(part, variable_names=names, **options)
                        break
                else:
                    with contextlib.suppress(Exception):
                        found |= {name: _UNREADABLE for name, *_ in scipy.io.whosmat(part)}
            if all(name[0] == "_" for name in found) and not wanted:
                raise
    return found


@contextlib.contextmanager
def _opened(path: Path, wanted: str | None) -> Iterator[dict[str, Any]]:
    """The file's variables, or at least the wanted one if it is there."""
    hdf5 = _is_hdf5(path)
    with contextlib.ExitStack() as stack:
        try:
            if hdf5:
                import h5py

                found = dict(stack.enter_context(h5py.File(path, "r")))
            else:
                found = _loaded(path, wanted)
        except ModuleNotFoundError:
            raise ValueError(
                "MATLAB's -v7.3 format needs h5py. In the ett-gym checkout, run: "
                "pip install '.[matlab]'. Or save the file with -v7."
            ) from None
        except Exception as error:  # The readers fail in many ways on a damaged file.
            raise ValueError(f"not a readable MATLAB file ({error}). Save it with -v7.") from None
        yield {name: value for name, value in found.items() if name[0] not in "_#"}


def _kind(value: Any) -> str:
    """One of struct, structs (an array of them), object, numbers and other."""
    if hasattr(value, "attrs"):
        kind = value.attrs.get("MATLAB_class", b"double")
        kind = kind.decode() if isinstance(kind, bytes) else kind
        if "MATLAB_object_decode" in value.attrs:
            return "object"
        if "MATLAB_empty" in value.attrs or kind in ("char", "cell", "function_handle"):
            return "other"
        if hasattr(value, "keys") and "MATLAB_sparse" not in value.attrs:
            # The fields of an array of structs hold references, and have no class of their own.
            fields = [field for field in value.values() if hasattr(field, "dtype")]
            refers = any(f.dtype.kind == "O" and "MATLAB_class" not in f.attrs for f in fields)
            return "other" if kind != "struct" else "structs" if refers else "struct"
        return "other" if getattr(value, "dtype", np.dtype(float)).kind in "OS" else "numbers"
    if type(value).__name__ == "MatlabOpaque":
        return "object"
    if getattr(value, "dtype", np.dtype(object)).names and type(value).__name__ != "MatlabFunction":
        return {0: "other", 1: "struct"}.get(value.size, "structs")
    return "numbers" if getattr(value, "dtype", np.dtype(object)).kind in "biufc" else "other"


def _fields(struct: Any) -> dict[str, Any]:
    if hasattr(struct, "attrs"):
        return dict(struct)
    return {name: struct[name].flat[0] for name in struct.dtype.names}


def _numbers(name: str, value: Any) -> Any:
    if not hasattr(value, "attrs"):
        return value.astype(np.float64) if value.dtype == np.bool_ else value
    if "MATLAB_sparse" not in value.attrs:
        checks.within_limit(name, value.shape[::-1])
        if value.dtype.names:
            raise ValueError(f"{name} must be real; got complex numbers")
        return value[()].T  # MATLAB stores columns first.
    import scipy.sparse

    shape = int(value.attrs["MATLAB_sparse"]), len(value["jc"]) - 1
    checks.within_limit(name, shape)
    if "data" not in value:
        return np.zeros(shape)
    if value["data"].dtype.names:
        raise ValueError(f"{name} must be real; got complex numbers")
    data, rows, starts = (value[part][()].ravel() for part in ("data", "ir", "jc"))
    return scipy.sparse.csc_array((data.astype(np.float64), rows, starts), shape)


def variables(path: Path) -> list[str]:
    """The numeric variables, with the fields of a struct as ``sys.A``."""

    def walk(scope: dict[str, Any], prefix: str) -> Iterator[str]:
        for name, value in scope.items():
            if _kind(value) == "numbers":
                yield prefix + name
            elif _kind(value) == "struct" and prefix.count(".") < 4:
                yield from walk(_fields(value), f"{prefix}{name}.")

    with _opened(path, None) as found:
        return list(walk(found, ""))


def _hidden_objects(path: Path) -> str:
    """SciPy does not list an object under its name, so a missing variable may be one."""
    with _opened(path, None) as found:
        present = any(_kind(value) == "object" for value in found.values())
    return f" Something in the file {_OBJECT}" if present else ""


def read(path: Path, variable: str) -> Any:
    """A numeric variable, or a field such as ``sys.A``."""
    parts = variable.split(".")
    with _opened(path, parts[0] or None) as scope:
        for depth, part in enumerate(parts, start=1):
            name = ".".join(parts[:depth])
            if part not in scope:
                known = variables(path)
                hint = checks.suggestion(variable, known) if known else "No variable is a matrix."
                raise ValueError(f"unknown variable {variable!r}. {hint}{_hidden_objects(path)}")
            value = scope[part]
            if _kind(value) == "object":
                raise ValueError(f"{name} {_OBJECT}")
            if _kind(value) == "structs":
                raise ValueError(
                    f"{name} is an array of structs. Save the one that you mean by itself, as in "
                    f"one = {name}(1)."
                )
            if value is _UNREADABLE:
                raise ValueError(f"{name} cannot be read. Save its matrices as plain variables.")
            scope = _fields(value) if _kind(value) == "struct" else {}
        if _kind(value) == "numbers":
            return _numbers(variable, value)
        if scope:
            fields = ", ".join(f"{variable}.{field}" for field in scope)
            raise ValueError(
                f"{variable} must be a matrix; got a MATLAB struct. Name one of {fields}."
            )
        raise ValueError(f"{variable} must be a numeric matrix; got text, cells or something empty")
