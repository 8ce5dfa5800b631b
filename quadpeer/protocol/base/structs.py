"""`@struct` is `@dataclass(slots=True)` at half the cost in start-up time.

`dataclass` compiles a `__repr__` and an `__eq__` for each class. The protocol has dozens, and
seldom needs either, so they share one of each.
"""

from dataclasses import dataclass, field, fields
from reprlib import recursive_repr
from typing import Any, TypeVar, dataclass_transform

T = TypeVar("T")


def _values(instance: Any) -> dict[str, object]:
    return {each.name: getattr(instance, each.name) for each in fields(instance)}


@recursive_repr()
def _repr(self: object) -> str:
    values = ", ".join(f"{name}={value!r}" for name, value in _values(self).items())
    return f"{type(self).__name__}({values})"


def _eq(self: object, other: object) -> bool:
    return type(other) is type(self) and _values(self) == _values(other)


@dataclass_transform(field_specifiers=(field,))
def struct(cls: type[T]) -> type[T]:
    for name, method in {"__repr__": _repr, "__eq__": _eq, "__hash__": None}.items():
        setattr(cls, name, method)
    cls.__doc__ = cls.__doc__ or cls.__name__  # or one is made from its signature, slowly
    return dataclass(slots=True, repr=False, eq=False)(cls)
