"""`computed_once`: a cached property for objects that each belong to one thread."""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

Value = TypeVar("Value")


class computed_once(Generic[Value]):
    """`functools.cached_property` without its lock.

    Before Python 3.12, all objects of a class share that lock. Only one thread at a time could then
    compute the property, though each has a block of its own.
    """

    def __init__(self, function: Callable[[Any], Value]) -> None:
        self.function, self.__doc__ = function, function.__doc__

    def __get__(self, instance: object, owner: type | None = None) -> Value:
        if instance is None:  # it is looked up on the class, as by `help`
            return self  # type: ignore[return-value]
        value = vars(instance)[self.function.__name__] = self.function(instance)
        return value
