"""How the environments of a family are made: from an id, a callable, or by copying."""

from __future__ import annotations

import difflib
import functools
import importlib
import importlib.util
import inspect
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field
from types import FunctionType
from typing import Any

import gymnasium as gym
from gymnasium.envs.registration import EnvSpec, load_env_creator, parse_env_id

from smpmc_gym._arguments import whole_number
from smpmc_gym.envs.copying import Copier
from smpmc_gym.envs.instances import ResetArguments, layers, own_copy
from smpmc_gym.envs.staged import MISSION_ADVICE, MissionLike
from smpmc_gym.envs.user_code import nested_code
from smpmc_gym.errors import ExportError

_TIME_LIMIT = "max_episode_steps"
_ARGUMENTS_OF_MAKE = (_TIME_LIMIT, "disable_env_checker")
_REGISTERED_BY = {"MiniGrid-": "minigrid", "BabyAI-": "minigrid", "smpmc/": "smpmc_gym.envs.worlds"}


@dataclass
class EnvSource:
    """Calls `factory` with `kwargs` and a variant's own arguments."""

    name: str
    factory: Callable[..., Any]
    kwargs: dict[str, Any] = field(default_factory=dict)
    options: dict[str, tuple[Any, ...]] = field(default_factory=dict)
    """Parameters that the source brings itself: the place in a list of environments."""
    seed_name: str | None = None
    option_names: tuple[str, ...] = ()
    """The parameters that go to `reset` as its `options`."""
    adds_time_limit: bool = False
    """Whether `max_episode_steps` is no argument of the factory's by that name."""
    mission: MissionLike | None = None

    @property
    def start_names(self) -> set[str]:
        """The parameters that go to `reset`, and not to the factory."""
        return {*self.option_names, *([self.seed_name] if self.seed_name else ())}

    def make(self, params: Mapping[str, Any]) -> gym.Env:
        """Return the environment of a variant."""
        return self.start(params).wrap(self.construct(params))

    def construct(self, params: Mapping[str, Any]) -> gym.Env:
        """Return what the factory makes of a variant's arguments, with the mission if any."""
        env = self._construct_bare(params)
        return env if self.mission is None else self.mission.wrap(env)

    def _construct_bare(self, params: Mapping[str, Any]) -> gym.Env:
        given = {name: value for name, value in params.items() if name not in self.start_names}
        arguments = own_copy(self.kwargs | given)
        steps = arguments.pop(_TIME_LIMIT) if self.adds_time_limit else None
        env = self._made_with_limit(arguments, steps) if self.adds_time_limit else None
        env = self.factory(**arguments) if env is None else env
        if not isinstance(env, gym.Env):
            raise _not_an_environment(env, f"{self.name} must return a gymnasium.Env")
        if steps is None or (_takes(self.factory, _TIME_LIMIT) and _has_limit(env, steps)):
            return env
        return gym.wrappers.TimeLimit(env, whole_number(_TIME_LIMIT, steps, least=1))

    def _made_with_limit(self, arguments: dict[str, Any], steps: object) -> object:
        """Offer the limit to a factory with `**kwargs`. Return None if it does not take it."""
        if not _takes(self.factory, _TIME_LIMIT):
            return None
        try:
            return self.factory(**arguments, **{_TIME_LIMIT: steps})
        except TypeError as error:
            if _TIME_LIMIT in str(error) or "takes exactly one argument" in str(error):
                return None
            raise

    def start(self, params: Mapping[str, Any]) -> ResetArguments:
        """Return what a variant passes to `reset`."""
        options = {name: params[name] for name in self.option_names}
        return ResetArguments(params[self.seed_name] if self.seed_name else None, options or None)


def as_source(env: Any, varied: Collection[str], kwargs: dict[str, Any]) -> EnvSource:
    """Read the `env` argument of a family, and check that it takes the other arguments."""
    names = [*varied, *kwargs]
    if isinstance(env, str | EnvSpec):
        spec = env if isinstance(env, EnvSpec) else _find_spec(env)
        _check_names(spec.id, _creator(spec), [n for n in names if n not in _ARGUMENTS_OF_MAKE])
        return EnvSource(spec.id, functools.partial(gym.make, spec), kwargs)
    if isinstance(env, gym.Env | list | tuple):
        if names:
            raise ValueError(
                f"An environment that is already made cannot take {names[0]}. Pass its id, its "
                f"class or a function that makes it."
            )
        return _copies(env) if isinstance(env, gym.Env) else _listed(env)
    if not callable(env):
        raise _not_an_environment(
            env, "env must be a Gymnasium id, an environment, a list of them or a function"
        )
    name = getattr(env, "__name__", type(env).__name__)
    adds_limit = _TIME_LIMIT in names and not _takes(env, _TIME_LIMIT, by_name=True)
    _check_names(name, env, [n for n in names if not (adds_limit and n == _TIME_LIMIT)])
    return EnvSource(name, env, kwargs, adds_time_limit=adds_limit)


def _copies(env: gym.Env) -> EnvSource:
    return EnvSource(type(env.unwrapped).__name__, Copier(env).make)


def _listed(envs: Iterable[Any]) -> EnvSource:
    makers = [env.make if _is_variant(env) else as_source(env, (), {}).factory for env in envs]
    if not makers:
        raise ValueError("The family is empty: the list has no environments. Give at least one.")
    options = {"env": tuple(range(len(makers)))}
    return EnvSource("a list", functools.partial(_make_one_of, makers), options=options)


def _is_variant(env: object) -> bool:
    return isinstance(getattr(env, "_source", None), EnvSource) and hasattr(env, "params")


def _make_one_of(makers: list[Callable[[], gym.Env]], env: int) -> gym.Env:
    return makers[env]()


def _not_an_environment(value: object, demand: str) -> Exception:
    if isinstance(value, gym.vector.VectorEnv):
        return TypeError(f"{demand}, not a vector environment. Pass one of its environments.")
    if hasattr(value, "step") and hasattr(value, "reset"):
        return ExportError(
            f"{type(value).__name__} is no gymnasium.Env. If it was written for the old gym, "
            f"derive it from gymnasium.Env and let step return five values."
        )
    return TypeError(f"{demand}, not {value!r}.")


def _find_spec(env_id: str) -> EnvSpec:
    module, _, name = env_id.rpartition(":")
    try:
        for needed in [module] if module else _modules_for(name):
            importlib.import_module(needed)
        return gym.spec(_with_version(name))
    except (gym.error.Error, ImportError) as error:
        close = difflib.get_close_matches(name, gym.registry, n=1)
        hint = f" The closest id is {close[0]!r}." if close else ""
        raise ValueError(f"There is no environment {env_id!r}: {error}{hint}") from None


def _modules_for(name: str) -> list[str]:
    """Return the modules that register an id, as far as we know: Gymnasium loads no plugins."""
    if name in gym.registry:
        return []
    modules = [module for prefix, module in _REGISTERED_BY.items() if name.startswith(prefix)]
    if "minigrid" in modules and importlib.util.find_spec("minigrid") is None:
        raise ImportError("it needs MiniGrid: pip install 'smpmc-gym[minigrid]'.")
    return modules


def _with_version(name: str) -> str:
    """Like `gym.make`, take the latest version where none is given."""
    wanted = parse_env_id(name)
    versions = [
        s.version or 0 for s in gym.registry.values() if (s.namespace, s.name, None) == wanted
    ]
    return name if name in gym.registry or not versions else f"{name}-v{max(versions)}"


def _creator(spec: EnvSpec) -> Any:
    """Return what makes the environment, or None if it cannot be loaded; `make` then says why."""
    try:
        entry = spec.entry_point
        return load_env_creator(entry) if isinstance(entry, str) else entry
    except (gym.error.Error, ImportError, AttributeError):
        return None


def _has_limit(env: gym.Env, steps: object) -> bool:
    """Whether an environment that was offered a limit has it as a wrapper, or counts by itself.

    One that counts must name the argument somewhere in its code.
    """
    if steps == -1 or any(vars(layer).get("_max_episode_steps") == steps for layer in layers(env)):
        return True
    classes = [cls for layer in layers(env) for cls in type(layer).__mro__]
    own = [cls for cls in classes if not cls.__module__.startswith("gymnasium.")]
    methods = [m for cls in own for m in vars(cls).values() if isinstance(m, FunctionType)]
    codes = (code for method in methods for code in nested_code(method.__code__))
    return any(_TIME_LIMIT in (*c.co_consts, *c.co_names, *c.co_varnames) for c in codes)


def _takes(creator: Any, name: str, *, by_name: bool = False) -> bool:
    """Whether a callable takes an argument. One with no signature to read may take any."""
    try:
        parameters = inspect.signature(creator).parameters
    except (TypeError, ValueError):
        return not by_name
    takes_any = any(p.kind is p.VAR_KEYWORD for p in parameters.values())
    return name in parameters or (takes_any and not by_name)


def _check_names(owner: str, creator: Any, names: list[str]) -> None:
    for name in (name for name in names if not _takes(creator, name)):
        if name == "mission":
            raise TypeError(MISSION_ADVICE)
        parameters = inspect.signature(creator).parameters
        close = difflib.get_close_matches(name, parameters, n=1)
        hint = f" Did you mean {close[0]!r}?" if close else ""
        known = ", ".join(parameters) or "none"
        raise ValueError(f"{owner} takes no argument {name!r}.{hint} It takes: {known}.")
