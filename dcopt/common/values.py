"""Arrays, read-only containers, and checks of single values."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping
from numbers import Real
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from dcopt.errors import InputError, choose

Array = NDArray[Any]
T = TypeVar("T")

# Beyond this, products of prices and quantities lose whole units to rounding.
LARGEST = 1e15
MOST_DIGITS = 100  # of a number in a file. No quantity or code has as many, and such an integer still fits a float.


class KeepsReadOnly:
    """An object whose read-only arrays are read-only in its copies too. NumPy's own copies are always writable."""

    def __getstate__(self) -> dict[str, Any]:
        held = list(vars(self).values())
        held += [value for each in held if isinstance(each, dict) for value in each.values()]
        # Pickle and deepcopy copy an object once, however often it appears. So this lists the copy's own arrays.
        locked = [each for each in held if isinstance(each, np.ndarray) and not each.flags.writeable]
        return vars(self) | {"_read_only": locked}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        for array in vars(self).pop("_read_only", ()):
            array.flags.writeable = False


class Frozen(KeepsReadOnly, Mapping[str, T]):
    """A read-only mapping that, unlike `MappingProxyType`, can be pickled and copied."""

    def __init__(self, content: Mapping[str, T] | None = None) -> None:
        self._content = dict(content or {})

    def __getitem__(self, key: str) -> T:
        return self._content[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._content)

    def __len__(self) -> int:
        return len(self._content)

    def __repr__(self) -> str:
        return repr(self._content)


def read_only(values: object, dtype: type | None = float) -> Array:
    """An array that nobody can change. It is a copy unless `values` is one already."""
    if isinstance(values, np.ndarray) and not values.flags.writeable and values.dtype == dtype:
        return values
    array: Array = np.array(values, dtype=dtype)
    array.flags.writeable = False
    return array


def refuse_symbol(name: str, value: object) -> None:
    """A model holds plain numbers, so it would not follow a cvxpy Parameter as that changes."""
    if type(value).__module__.partition(".")[0] == "cvxpy":
        raise InputError(
            f"{name} is a cvxpy {type(value).__name__}, but a model holds only numbers. Pass its value, and "
            "change that by model.with_values or dcopt.sweep. If it moves demand, pass it to formulate as "
            "demand_scale or demand_shift. If it does not, use it in your own objective and constraints."
        )


def number(name: str, value: object, low: float = -math.inf, high: float = math.inf) -> float:
    """`value` as a float, if it is a finite number from `low` to `high`."""
    if isinstance(value, bool) or not isinstance(value, Real):
        refuse_symbol(name, value)
        remedy = " Write it without quotes or units." if isinstance(value, str) else ""
        raise InputError(f"{name} must be a number, not {value!r}.{remedy}")
    if not abs(value) <= LARGEST:  # type: ignore[operator]
        raise InputError(f"{name} must be a finite number of at most {LARGEST:g} in size, not {value}.")
    if not low <= float(value) <= high:
        span = f"at least {low:g}" if high == math.inf else f"from {low:g} to {high:g}"
        raise InputError(f"{name} must be {span}, not {value}.")
    return float(value)


def chance(name: str, value: object) -> float:
    """`value` as a float, if it lies strictly between 0 and 1."""
    if not 0 < (checked := number(name, value)) < 1:
        raise InputError(f"{name} must lie between 0 and 1, such as 0.95, not {value}.")
    return checked


def count(name: str, value: object, low: int = 1, high: float = math.inf) -> int:
    """`value` as an int, if it is a whole number from `low` to `high`."""
    whole = isinstance(value, int | np.integer) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not whole or not low <= int(value) <= high:  # type: ignore[call-overload]
        span = f"of at least {low}" if high == math.inf else f"from {low} to {high:,.0f}"
        raise InputError(f"{name} must be a whole number {span}, not {value!r}.")
    return int(value)  # type: ignore[call-overload, no-any-return]


def numbers(name: str, values: object, low: float = -math.inf) -> Array:
    """`values` as an array, if it is a list of at least one finite number."""
    refuse_symbol(name, values)
    if isinstance(values, str | Mapping) or not isinstance(values, Iterable):
        raise InputError(f"{name} must be a list of numbers, not {values!r}.")
    if isinstance(values, np.ndarray) and values.ndim == 1 and values.dtype.kind in "fiu":
        fine = values.size and np.all((np.abs(values) <= LARGEST) & (values >= low))
        if fine:
            return read_only(values)
    checked = [number(f"entry {at} of {name}", value, low) for at, value in enumerate(values, 1)]
    if not checked:
        raise InputError(f"{name} is empty. Give at least one number.")
    return read_only(checked)


def keyed(place: str, content: object, keys: Iterable[str]) -> dict[str, Any]:
    """`content` under the proper spelling of its keys, if it is a mapping with known keys only."""
    if not isinstance(content, Mapping):
        raise InputError(f"{place} must be a table of keys and values, not {content!r}.")
    keys = list(keys)
    found: dict[str, Any] = {}
    for spelling, value in content.items():
        key = spelling if spelling in keys else choose(f"a key of {place}", spelling, keys)
        if key in found:
            raise InputError(f"{place} has the key {key!r} twice. Keep one.")
        found[key] = value
    return {key: value for key, value in found.items() if value is not None}


def times(matrices: Array, vectors: Array) -> Array:
    """Each matrix times its vector: (items, channels, channels) by (..., items, channels)."""
    # With so few channels, a sum over columns is several times faster than matmul or einsum.
    total: Array = matrices[..., 0] * vectors[..., :1]
    for column in range(1, matrices.shape[-1]):
        total += matrices[..., column] * vectors[..., column : column + 1]
    return total


def determinants(matrices: Array) -> Array:
    """The determinant of each matrix. Two channels get the formula, which is far quicker than LAPACK."""
    if matrices.shape[-1] != 2:
        return np.asarray(np.linalg.det(matrices))
    return np.asarray(matrices[:, 0, 0] * matrices[:, 1, 1] - matrices[:, 0, 1] * matrices[:, 1, 0])


def inverses(matrices: Array) -> Array:
    """The inverse of each matrix."""
    if matrices.shape[-1] != 2:
        return np.asarray(np.linalg.inv(matrices))
    (a, b), (c, d) = matrices.transpose(1, 2, 0)
    return np.asarray(np.stack([d, -b, -c, a], axis=1).reshape(-1, 2, 2) / determinants(matrices)[:, None, None])


def in_packs(quantity: Array, pack: Array) -> Array:
    """The quantity rounded up to whole packs. A pack of 0 leaves it as it is."""
    return np.where(pack > 0, np.ceil(quantity / np.where(pack > 0, pack, 1) - 1e-9) * pack, quantity)


def matches(owners: Array, wanted: Array) -> tuple[Array, Array]:
    """Every pair of an entry of `wanted` and a place at which the sorted `owners` have that value."""
    first, end = np.searchsorted(owners, wanted), np.searchsorted(owners, wanted, "right")
    entry = np.repeat(np.arange(wanted.size), end - first)
    return entry, np.arange(entry.size) - (np.cumsum(end - first) - end)[entry]
