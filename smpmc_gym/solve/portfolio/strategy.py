"""The interface of a search strategy. A new one is a subclass, listed in `lineup`."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, ClassVar, Generic, TypeAlias, TypeVar

from smpmc_gym.solve.knowledge import Knowledge
from smpmc_gym.solve.workspace import Workspace

Part = TypeVar("Part")


class Strategy(ABC, Generic[Part]):
    """A search that goes on in short turns, in any process.

    All of its progress is in a stack of parts, which are plain data. The object holds only caches.
    """

    seeks_trees: ClassVar[bool]
    is_complete: ClassVar[bool]
    """Whether having no open part left proves that no policy meets the cutoff."""

    def __init__(self, workspace: Workspace) -> None:
        self.workspace = workspace

    @property
    def knowledge(self) -> Knowledge:
        return self.workspace.knowledge

    @abstractmethod
    def start(self) -> list[Part]:
        """Return parts that cover the whole search."""

    @abstractmethod
    def advance(self, parts: list[Part], until: int) -> None:
        """Work until the meter reads `until`. The parts cover what is left, even if it raises."""

    def is_open(self, part: Part) -> bool:
        """Return whether work on a part could still be of use."""
        return self.knowledge.max_tests >= 0 if self.seeks_trees else self.knowledge.wants_table

    @property
    def entry_cost(self) -> int:
        """The work of the smallest useful turn. It counts as spent before the first."""
        return 0

    def promise(self, parts: list[Part], spent: int) -> float:
        """Return a factor on this strategy's share of the work, by how it is getting on."""
        return 1.0

    def prefer(self, parts: list[Part], familiar: list[Part]) -> None:
        """Reorder the parts, if the next worker would be faster on those that it had last."""

    def share(self, parts: list[Part], takers: int) -> list[Part]:
        """Remove and return work for one turn, and leave some if there are other `takers`."""
        return [parts.pop()]

    def put_back(self, parts: list[Part], returned: list[Part]) -> None:
        """Take back the parts that a worker has left."""
        parts += returned


Kind: TypeAlias = type[Strategy[Any]]


def strategy_of(workspace: Workspace, kind: Kind) -> Strategy[Any]:
    """Return the workspace's one instance of a strategy."""
    if kind not in workspace.strategies:
        workspace.strategies[kind] = kind(workspace)
    return workspace.strategies[kind]


def share_alternate(parts: list[Part], takers: int) -> list[Part]:
    """Remove every other part of a depth-first stack, so both sides get large and small ones."""
    step = 1 if takers == 1 else 2
    taken = parts[(len(parts) - 1) % step :: step]
    del parts[(len(parts) - 1) % step :: step]
    return taken
