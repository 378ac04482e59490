"""Refuse a policy that was made when an environment's features or actions meant something else."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing

from smpmc_gym.envs.family import EnvFamily, record_of
from smpmc_gym.errors import ExportError
from smpmc_gym.evaluation.agents import global_generators_kept
from smpmc_gym.export.replay.script import Refusal
from smpmc_gym.export.setup import construct
from smpmc_gym.export.setup.spaces import Description, describe
from smpmc_gym.policy.agent import Policy
from smpmc_gym.policy.features import Feature
from smpmc_gym.policy.interface import Interface
from smpmc_gym.policy.spaces import MOST_ENTRIES

_SHOWN = 12


def check_names(agent: object, family: EnvFamily) -> None:
    """Raise `ValueError` if a policy and a family both have names, and those differ.

    Where either side has only numbers there is nothing to compare. So a policy still runs once its
    environment has been given names, or under a wrapper that hides them.
    """
    if not isinstance(agent, Policy):
        return
    record = record_of(family)
    try:
        with (
            global_generators_kept(),
            closing(construct.make(record, record.assignment_at(0))) as env,
        ):
            now = describe(env, MOST_ENTRIES)
    except (Refusal, ExportError):  # Whoever plays or exports it next has more to say.
        return
    for what, ours, theirs in _named_by_both(agent.interface, now):
        if [name.lower() for name in ours] != [name.lower() for name in theirs]:
            raise ValueError(
                f"The policy does not fit {record.source.name}: it was made for the {what} "
                f"{_listed(ours)}, but the environment has {_listed(theirs)}. Synthesize it "
                f"again, or check that this is the right environment."
            )


def _named_by_both(
    interface: Interface, now: Description
) -> Iterator[tuple[str, Sequence[str], Sequence[str]]]:
    nameless = Description(interface.observation_space, interface.action_space, None, None)
    if now.action_names and interface.action_names != nameless.named_actions:
        yield "actions", interface.action_names, now.action_names
    own = [column for column in interface.columns if column.minus is None]
    is_named = interface.user_features is None and _names(own) != _names(nameless.named_columns)
    if now.columns and is_named:
        yield "features", _names(own), _names(now.columns)
        for ours, theirs in zip(own, now.columns, strict=True):
            if ours.categories and theirs.categories and ours.levels is None:
                # Values that were added at the end leave the others as they were.
                known = theirs.categories[: len(ours.categories)]
                yield f"values of {ours.name}", ours.categories[: len(known)], known


def _names(columns: Iterable[Feature]) -> list[str]:
    return [column.name for column in columns]


def _listed(names: Sequence[str]) -> str:
    return f"({', '.join(map(repr, names[:_SHOWN]))}{', ...' * (len(names) > _SHOWN)})"
