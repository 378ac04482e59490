"""Find the names of an environment's actions where authors keep them.

A wrong name is worse than a number. So names count only if they are plainly meant for the actions,
match the action space exactly, and no other names disagree with them.
"""

from __future__ import annotations

import ast
import enum
import functools
import inspect
import numbers
import re
import sys
import textwrap
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from types import FunctionType
from typing import Any

import gymnasium as gym

from smpmc_gym.envs.instances import layers
from smpmc_gym.envs.user_code import names_in

Names = tuple[str, ...]

# Matched against a name in lower case with no underscores. `last_actions` must not match.
_TABLE = re.compile(
    r"(all)?actions?(to)?(names?|meanings?|labels?|str(ings?)?|map(ping)?|lookup|list|dict|enum"
    r"|ids?|idx|index|int)?|(id|idx|index|int|name|str)(to|2)actions?(names?)?"
)
_ENUM = re.compile(r"\w*(?<!inter)(?<!trans)(?<!re)(?<!f)(?<!fr)actions?(enum|types?)?")
_COUNTED = re.compile(r"\baction_space *= *[\w.]*Discrete\(len\((?:self\.)?(\w+)\)\)")


def found_action_names(env: gym.Env) -> Names | None:
    """Return the names of a `Discrete` space's actions, or None if there are no sure ones.

    It looks in the environment, then in what its code names, then in the rest of its module.
    """
    core, space = env.unwrapped, env.action_space
    if not isinstance(space, gym.spaces.Discrete) or any(map(_alters_actions, layers(env)[:-1])):
        return None
    actions = range(int(space.start), int(space.start + space.n))
    for tables in (_held(core), _named_in_code(type(core)), _beside(type(core))):
        fitting = [names for table in tables if (names := names_of(table, actions))]
        if fitting:
            agree = len({tuple(map(str.lower, names)) for names in fitting}) == 1
            return fitting[0] if agree else None
    return None


def names_of(table: Any, actions: range) -> Names | None:
    """Read an `Enum`, a list, or a dict either way round, if it has just these actions."""
    pairs: list[tuple[Any, Any]] = []
    if _is_enum(table):
        pairs = [(member.value, member.name) for member in table]
    elif type(table) in (list, tuple):
        pairs = list(enumerate(table))
    elif issubclass(type(table), Mapping):
        pairs = [pair[::-1] if type(pair[0]) is str else pair for pair in table.items()]
    names = {n: _name(name) for n, name in pairs if issubclass(type(n), numbers.Integral)}
    if len(pairs) != len(actions) or names.keys() != set(actions):
        return None
    found = tuple(names[action] for action in actions)
    return found if all(found) and len(set(found)) == len(found) else None


def _name(value: object) -> str:
    # `isinstance` would count as a use of a parameter that export has left undecided.
    if issubclass(type(value), enum.Enum):
        return value.name  # type: ignore[attr-defined]
    return str(value) if issubclass(type(value), str) else ""


def _held(core: Any) -> Iterator[Any]:
    with suppress(Exception):
        yield list(core.get_action_meanings())
    attributes = {name: v for cls in type(core).__mro__[::-1] for name, v in vars(cls).items()}
    yield from _meant_for_actions((attributes | vars(core)).items(), _step_of(core), type(core))


def _named_in_code(cls: type) -> Iterator[Any]:
    functions = [f for base in cls.__mro__ for f in vars(base).values() if type(f) is FunctionType]
    for function in functions:
        if not str(function.__module__).startswith("gymnasium.core"):
            yield from _meant_for_actions(_outer_names(function), _step_of(cls), cls)


def _beside(cls: type) -> Iterator[Any]:
    """Yield the tables in a class's module, unless other environments are defined there too."""
    scope = getattr(sys.modules.get(cls.__module__), "__dict__", {})
    classes = [v for v in scope.values() if type(v) is type(cls) and v.__module__ == cls.__module__]
    envs = [v for v in classes if issubclass(v, gym.Env) and not issubclass(v, gym.Wrapper)]
    if envs == [cls]:
        own = [
            (n, v) for n, v in scope.items() if not _is_enum(v) or v.__module__ == cls.__module__
        ]
        yield from _meant_for_actions(own, None, cls)


def _meant_for_actions(named: Iterable[tuple[str, Any]], step: Any, cls: type) -> Iterator[Any]:
    """Yield the values that are named as tables of actions, and the enums that are used as such."""
    for name, value in named:
        word = name.replace("_", "").lower()
        if _TABLE.fullmatch(word) or (_is_enum(value) and _is_action_enum(name, word, step, cls)):
            yield value


def _is_action_enum(name: str, word: str, step: Any, cls: type) -> bool:
    return bool(_ENUM.fullmatch(word)) or name in _held_against_action(step) | _counted_as_actions(
        cls
    )


def _outer_names(function: FunctionType) -> Iterator[tuple[str, Any]]:
    """Yield the globals and the variables of enclosing functions that a function names."""
    scope, code = function.__globals__, function.__code__
    used, _ = names_in(code)
    yield from ((name, scope[name]) for name in used if name in scope)
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):
            yield name, cell.cell_contents


def _is_enum(value: object) -> bool:
    return issubclass(type(value), enum.EnumMeta)


def _step_of(env: Any) -> Any:
    return getattr(env.step, "__func__", env.step)


@functools.lru_cache(maxsize=64)
def _parsed(step: Any) -> tuple[str, list[ast.AST]] | None:
    """Return the name of the action in `step`, and its syntax. None if it cannot be read."""
    with suppress(OSError, TypeError, SyntaxError, IndexError):
        tree = ast.parse(textwrap.dedent(inspect.getsource(step)))
        return list(inspect.signature(step).parameters)[1], list(ast.walk(tree))
    return None


def _is_rebound(action: str, nodes: list[ast.AST]) -> bool:
    """Return whether the action is given a value other than `int(action)` or the like."""
    stores = [n for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)]
    conversion = re.compile(rf"{action} = (int|[A-Z]\w*)\({action}\)")
    kept = [n for n in nodes if isinstance(n, ast.Assign) and conversion.fullmatch(ast.unparse(n))]
    return sum(store.id == action for store in stores) > len(kept)


@functools.lru_cache(maxsize=64)
def _held_against_action(step: Any) -> frozenset[str]:
    """Return each `X` for which `step` has `X(action)` or `action == X.member`."""
    if (parsed := _parsed(step)) is None or _is_rebound(*parsed):
        return frozenset()
    action, nodes = parsed
    use = re.compile(
        rf"(?:self\.)?(\w+)\((?:{action}|int\({action}\))\)"
        rf"|{action} == (?:self\.)?(\w+)\.\w+(?:\.value)?"
    )
    texts = (ast.unparse(node) for node in nodes if isinstance(node, ast.Call | ast.Compare))
    return frozenset(match[1] or match[2] for match in map(use.fullmatch, texts) if match)


@functools.lru_cache(maxsize=64)
def _counted_as_actions(cls: type) -> frozenset[str]:
    """Return each `X` for which a class has `action_space = Discrete(len(X))`."""
    if (parsed := _parsed(_step_of(cls))) is None or _is_rebound(*parsed):
        return frozenset()
    with suppress(OSError, TypeError):
        return frozenset(_COUNTED.findall(inspect.getsource(cls)))
    return frozenset()


def _alters_actions(wrapper: Any) -> bool:
    """Whether a wrapper is the user's, and cannot be seen to hand its action on as it came."""
    step = _step_of(wrapper)
    if str(getattr(step, "__module__", "")).startswith("gymnasium."):
        return False
    if (parsed := _parsed(step)) is None or _is_rebound(*parsed):
        return True
    action, nodes = parsed
    calls = (ast.unparse(node) for node in nodes if isinstance(node, ast.Call))
    return any(".step(" in call and f".step({action})" not in call for call in calls)
