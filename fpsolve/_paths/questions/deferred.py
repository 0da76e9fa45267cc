"""A dict of arrays, some of which are computed when they are first read."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from typing import Any

from fpsolve._arrays import Array

_ABSENT: Any = None


def _completed_first(method: Callable[..., Any]) -> Any:
    def call(self: DeferredArrays, *arguments: Any) -> Any:
        for name in self:
            self[name] = self[name]
        return method(self, *arguments)

    return call


class DeferredArrays(dict[str, Array]):
    """It is a true dict, since users have always had one. `compute` gives the absent arrays, and caches."""

    def __init__(
        self, arrays: Mapping[str, Array | None], compute: Callable[[], Mapping[str, Array]]
    ) -> None:
        super().__init__({name: _ABSENT if array is None else array for name, array in arrays.items()})
        self._compute = compute

    def __getitem__(self, name: str) -> Array:
        array = super().__getitem__(name)
        return self._compute()[name] if array is _ABSENT else array

    def __iter__(self) -> Iterator[str]:
        """With this overridden, `dict(...)`, `|` and `**` read through `__getitem__`."""
        return super().__iter__()

    def get(self, name: str, default: Any = None) -> Any:
        return self[name] if name in self else default  # noqa: SIM401

    def pop(self, name: str, *default: Any) -> Any:
        if name in self:
            self[name] = self[name]
        return super().pop(name, *default)

    def copy(self) -> DeferredArrays:
        return DeferredArrays(dict(super().items()), self._compute)

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)

    items = _completed_first(dict.items)
    values = _completed_first(dict.values)
    popitem = _completed_first(dict.popitem)
    setdefault = _completed_first(dict.setdefault)
    __repr__ = _completed_first(dict.__repr__)
