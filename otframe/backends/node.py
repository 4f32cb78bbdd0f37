"""Objects that hold arrays, and move between backends as a whole."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cache
from typing import Any, Generic, Self, TypeVar

from otframe.backends.adapter import Array
from otframe.backends.backend import Backend, Place
from otframe.backends.registry import find_adapter, namespace

T = TypeVar("T")
#: Maps the id of an object that has been moved to the pair (it, what it became).
Moves = dict[int, tuple[Any, Any]]

_PLAIN = frozenset({type(None), bool, int, float, str})
_CONTAINERS = (tuple, list, dict)


class cached(Generic[T]):
    """A property computed once, and again after its node moves. Unlike functools', it takes no lock."""

    def __init__(self, compute: Callable[[Any], T]) -> None:
        self._compute = compute
        self.__doc__ = compute.__doc__

    def __get__(self, node: Any, owner: type | None = None) -> T:
        if node is None:
            return self  # type: ignore[return-value]
        value = node.__dict__[self._compute.__name__] = self._compute(node)
        return value


@cache
def _cached_names(kind: type) -> frozenset[str]:
    return frozenset(name for name in dir(kind) if isinstance(getattr(kind, name, None), cached))


class Node:
    """Its attributes may be arrays, other nodes, and tuples, lists and dicts of them."""

    def to(self, backend: Backend | str) -> Self:
        """The same object with its arrays on `backend`."""
        like = first_array(self)
        return self if like is None else move(self, Place.of(like).toward(backend))

    def _fields(self) -> dict[str, Any]:
        kind: type = type(self)
        stale = _cached_names(kind)
        return (
            {name: value for name, value in vars(self).items() if name not in stale} if stale else vars(self)
        )

    def _replace(self, **changes: Any) -> Self:
        """A copy with some attributes changed, unchecked."""
        copy = object.__new__(type(self))
        vars(copy).update(self._fields(), **changes)
        return copy

    def _moved_from(self, original: Self) -> Self:
        """A last word on a copy whose arrays have just moved."""
        return self

    def _probes(self) -> tuple[Array, ...]:
        """Small results of the user's code in this node, which reveal parameters hidden in its closure."""
        return ()


class Immutable(Node):
    """A node whose attributes are set once."""

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self.__dict__:
            raise AttributeError(f"{type(self).__name__} is immutable: declare a new one to change {name}.")
        self.__dict__[name] = value

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"{type(self).__name__} is immutable.")

    def __getstate__(self) -> dict[str, Any]:
        return self._fields()


def map_arrays(value: T, change: Callable[[Array], Array], moves: Moves | None = None) -> T:
    """`value` with every array changed. Shared parts stay shared, and untouched parts are not copied."""
    moves = {} if moves is None else moves

    def visit(part: Any) -> Any:
        kind = type(part)
        if kind in _PLAIN:
            return part
        if id(part) in moves:
            return moves[id(part)][1]
        if find_adapter(part):
            result = change(part)
        elif isinstance(part, Node):
            fields = part._fields().items()
            changes = {
                name: new
                for name, old in fields
                if type(old) not in _PLAIN and (new := visit(old)) is not old
            }
            result = part._replace(**changes)._moved_from(part) if changes else part
        elif isinstance(part, _CONTAINERS):
            olds = list(part.values()) if isinstance(part, dict) else part
            news = [visit(old) for old in olds]
            if all(new is old for new, old in zip(news, olds, strict=True)):
                return part
            if isinstance(part, dict):
                return dict(zip(part, news, strict=True))
            return getattr(kind, "_make", kind)(news)
        else:
            return part
        moves[id(part)] = part, result
        return result

    mapped: T = visit(value)
    return mapped


def move(value: T, place: Place, moves: Moves | None = None) -> T:
    return map_arrays(value, place.receive, moves)


def reversed_moves(moves: Moves) -> Moves:
    """Sends each moved object back to the very one it came from."""
    return {id(after): (after, before) for before, after in moves.values()}


def parts(value: Any) -> Iterator[Any]:
    """`value` and everything inside it."""
    pending, seen = [value], set()
    while pending:
        part = pending.pop()
        if type(part) in _PLAIN or id(part) in seen:
            continue
        seen.add(id(part))
        yield part
        if find_adapter(part):
            continue
        if isinstance(part, Node):
            pending.extend(reversed(part._fields().values()))
        elif isinstance(part, _CONTAINERS):
            pending.extend(reversed(part.values() if isinstance(part, dict) else part))


def first_array(value: Any) -> Array | None:
    """The first floating-point array inside `value`."""
    if isinstance(value, Node) and _PLAIN.issuperset(map(type, vars(value).values())):
        return None
    for part in parts(value):
        if find_adapter(part) and namespace(part).isdtype(part.dtype, ("real floating", "complex floating")):
            return part
    return None


def holds_user_code(value: Any) -> bool:
    """Whether anything inside `value` is a function or a class from outside otframe."""
    return any(
        not type(part).__module__.startswith("otframe.") if isinstance(part, Node) else callable(part)
        for part in parts(value)
    )
