"""Objects that hold arrays, and move between backends as a whole."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any, ClassVar, Generic, Self, TypeVar

from otframe.backends.adapter import Array
from otframe.backends.backend import Backend, Place
from otframe.backends.registry import find_adapter, namespace

T = TypeVar("T")
#: Maps the id of an object that has been moved to the pair (it, what it became).
Moves = dict[int, tuple[Any, Any]]

_PLAIN = frozenset({type(None), bool, int, float, str})
_SEQUENCES = (tuple, list)
_CONTAINERS = (*_SEQUENCES, dict)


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


class Node:
    """Its attributes may be arrays, other nodes, and tuples, lists and dicts of them."""

    _is_ours: ClassVar[bool] = True
    _cached_names: ClassVar[frozenset[str]] = frozenset()

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        members = {name: member for base in reversed(cls.__mro__) for name, member in vars(base).items()}
        cls._cached_names = frozenset(name for name, member in members.items() if isinstance(member, cached))
        cls._is_ours = cls.__module__.startswith("otframe.")

    def to(self, backend: Backend | str) -> Self:
        """The same object with its arrays on `backend`."""
        like = first_array(self)
        return self if like is None else move(self, Place.of(like).toward(backend))

    def _fields(self) -> dict[str, Any]:
        """The attributes, without what is cached."""
        attributes, stale = self.__dict__, self._cached_names
        if stale.isdisjoint(attributes):
            return attributes
        return {name: value for name, value in attributes.items() if name not in stale}

    def _replace(self, **changes: Any) -> Self:
        """A copy with some attributes changed, unchecked."""
        copy = object.__new__(type(self))
        copy.__dict__.update(self._fields(), **changes)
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
    return _mapped(value, change, {} if moves is None else moves)


def _mapped(part: Any, change: Callable[[Array], Array], moves: Moves) -> Any:
    if id(part) in moves:
        return moves[id(part)][1]
    result: Any
    if isinstance(part, Node):
        fields = _changed(part._fields().items(), change, moves)
        result = part._replace(**fields)._moved_from(part) if fields else part
    elif find_adapter(part):
        result = change(part)
    elif isinstance(part, dict):
        items = _changed(part.items(), change, moves)
        result = {**part, **items} if items else part
    elif isinstance(part, _SEQUENCES) and (items := _changed(enumerate(part), change, moves)):
        build = getattr(type(part), "_make", type(part))
        result = build(map(items.get, range(len(part)), part))
    else:
        return part
    moves[id(part)] = part, result
    return result


def _changed(
    pairs: Iterable[tuple[Any, Any]], change: Callable[[Array], Array], moves: Moves
) -> dict[Any, Any]:
    """The new values, by key, of those that hold an array which changes."""
    changed = {}
    for key, old in pairs:
        if type(old) not in _PLAIN and (new := _mapped(old, change, moves)) is not old:
            changed[key] = new
    return changed


def move(value: T, place: Place, moves: Moves | None = None) -> T:
    return map_arrays(value, place.receive, moves)


def reversed_moves(moves: Moves) -> Moves:
    """Sends each moved object back to the very one it came from."""
    return {id(after): (after, before) for before, after in moves.values()}


def parts(value: Any) -> Iterable[Any]:
    """`value` and everything inside it but plain numbers and strings, each once, depth first."""
    found: dict[int, Any] = {}
    _gather((value,), found)
    return found.values()


def _gather(values: Iterable[Any], found: dict[int, Any]) -> None:
    for part in values:
        if type(part) in _PLAIN or id(part) in found:
            continue
        found[id(part)] = part
        if isinstance(part, Node):
            _gather(part._fields().values(), found)
        elif isinstance(part, _CONTAINERS):
            _gather(part.values() if isinstance(part, dict) else part, found)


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
    return any(map(_is_user_code, parts(value)))


def _is_user_code(part: Any) -> bool:
    return not part._is_ours if isinstance(part, Node) else callable(part)
