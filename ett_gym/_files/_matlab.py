"""Variables in MATLAB's files: up to -v7 through SciPy, and -v7.3 through h5py."""

import contextlib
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


def _is_hdf5(path: Path) -> bool:
    with open(path, "rb") as file:
        return file.read(128)[124:] in (b"\0\2IM", b"\2\0MI")


@contextlib.contextmanager
def _opened(path: Path, wanted: str | None) -> Iterator[dict[str, Any]]:
    """The file's variables, or at least the wanted one if it is there."""
    import scipy.io

    hdf5 = _is_hdf5(path)
    with contextlib.ExitStack() as stack:
        try:
            if hdf5:
                import h5py

                found = dict(stack.enter_context(h5py.File(path, "r")))
            else:
                with warnings.catch_warnings(action="ignore"):  # All objects get one name.
                    found = scipy.io.loadmat(path, variable_names=wanted and [wanted])
        except ModuleNotFoundError:
            raise ValueError(
                "MATLAB's -v7.3 format needs h5py. In the ett-gym checkout, run: "
                "pip install '.[matlab]'. Or save the file with -v7."
            ) from None
        except Exception as error:  # The readers fail in many ways on a damaged file.
            raise ValueError(f"not a readable MATLAB file ({error}). Save it with -v7.") from None
        yield {name: value for name, value in found.items() if name[0] not in "_#"}


def _kind(value: Any) -> str:
    """One of struct, object, numbers and other."""
    if hasattr(value, "attrs"):
        kind = value.attrs.get("MATLAB_class", b"double")
        kind = kind.decode() if isinstance(kind, bytes) else kind
        if "MATLAB_object_decode" in value.attrs:
            return "object"
        if kind == "struct":
            return "struct"
        return (
            "other"
            if kind in ("char", "cell", "function_handle") or "MATLAB_empty" in value.attrs
            else "numbers"
        )
    if type(value).__name__ == "MatlabOpaque":
        return "object"
    if getattr(value, "dtype", np.dtype(object)).names and type(value).__name__ != "MatlabFunction":
        return "struct" if value.size == 1 else "other"
    return "numbers" if getattr(value, "dtype", np.dtype(object)).kind in "biufc" else "other"


def _fields(struct: Any) -> dict[str, Any]:
    if hasattr(struct, "attrs"):
        return dict(struct)
    return {name: struct[name].flat[0] for name in struct.dtype.names}


def _numbers(name: str, value: Any) -> Any:
    if not hasattr(value, "attrs"):
        return value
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
    return scipy.sparse.csc_array(tuple(value[part][()] for part in ("data", "ir", "jc")), shape)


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
                hint = checks.suggestion(variable, variables(path))
                raise ValueError(f"unknown variable {variable!r}. {hint}{_hidden_objects(path)}")
            value = scope[part]
            if _kind(value) == "object":
                raise ValueError(f"{name} {_OBJECT}")
            scope = _fields(value) if _kind(value) == "struct" else {}
        if _kind(value) == "numbers":
            return _numbers(variable, value)
        if scope:
            fields = ", ".join(f"{variable}.{field}" for field in scope)
            raise ValueError(
                f"{variable} must be a matrix; got a MATLAB struct. Name one of {fields}."
            )
        raise ValueError(
            f"{variable} must be a numeric matrix; got text, cells or an array of structs"
        )
