"""Find trees with no whole model: by imitating, by editing, and by the engine on a few starts.

The three proposers offer their trees to one `TreeSearch`, which judges them by real episodes. What
it finds is only a proposal. A source then proves it on its own chain, or tests it by sampling.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import replace

from smpmc_gym import _budget as budget
from smpmc_gym._call import Call
from smpmc_gym._deadline import Deadline, OutOfTime
from smpmc_gym.envs.family import record_of
from smpmc_gym.envs.stateless import stateless_features, stateless_objective
from smpmc_gym.errors import ExportError, Undecided
from smpmc_gym.evaluation.agents import global_generators_kept
from smpmc_gym.export import observed_interface
from smpmc_gym.model.tree import HOLE, Leaf, Node, Split, Tree, count_tests, filled
from smpmc_gym.policy import Policy
from smpmc_gym.policy.interface import Interface
from smpmc_gym.policy.real import on_values, to_values
from smpmc_gym.policy.template import read_template
from smpmc_gym.sampling.edits import Path, Shapes
from smpmc_gym.sampling.imitation import imitate
from smpmc_gym.sampling.rating import Aim
from smpmc_gym.sampling.search import TreeSearch
from smpmc_gym.sampling.simulator import EpisodeCase, Simulator, TreePilot
from smpmc_gym.sources.problem import unclaimed
from smpmc_gym.sources.request import Request
from smpmc_gym.sources.starts import FewStarts

_MOST_TESTS = 127
"""Where no size is given."""
_SECONDS_TO_TRY = 0.1
_ADVICE = "Or pass confidence=0.95, for a statistical bound that needs no model."


def simulator_for(request: Request, call: Call) -> Simulator:
    """Return the real environments of a request. Raises `ExportError` if actions are not finite."""
    interface = observed_interface(request.family, stateless_features(request.features))
    objectives = list(map(stateless_objective, request.objectives))
    return Simulator(record_of(request.family), objectives, interface, counts_work=call.repeats)


def aims_of(request: Request) -> list[Aim]:
    """Return each objective of a request with what is asked of it."""
    return list(map(Aim, request.objectives, request.demands))


@contextmanager
def pointing_to_sampling(request: Request) -> Iterator[None]:
    """Add to an error for lack of a model that `confidence=` would get round it, if it would."""
    try:
        yield
    except (ExportError, Undecided) as error:
        lacks_model = isinstance(error, ExportError) or " in export" in str(error)
        if request.confidence is None and lacks_model and _can_play(request):
            error.args = (f"{error} {_ADVICE}",)
        raise


def _can_play(request: Request) -> bool:
    if not request.can_be_sampled:
        return False
    soon = Deadline(_SECONDS_TO_TRY)
    try:
        with global_generators_kept(), closing(simulator_for(request, Call(soon))) as simulator:
            simulator.play(TreePilot(Leaf(0)), EpisodeCase(0, 0), soon, most_steps=3)
    except Exception as error:
        return isinstance(error, OutOfTime)
    return True


class Scouts:
    """The proposers for one request, and the best tree that they have found."""

    def __init__(self, request: Request, call: Call) -> None:
        self._request, self.simulator = request, simulator_for(request, call)
        self.simulator.speeds_up = True
        self._call = replace(call, deadline=call.deadline.overtime(0.0))
        self._seconds = call.seconds_left(budget.SECONDS_WITH_NO_LIMIT)
        has_size = request.max_nodes is not None or request.max_depth is not None
        self.search = TreeSearch(
            self.simulator,
            aims_of(request),
            _shapes(request, self.simulator.interface),
            self._call,
            seconds=budget.SHARE_FOR_SCOUTS * self._seconds,
            tolerance=None if has_size else request.tolerance,
        )
        self._starts = FewStarts(request, self.search)
        self._has_begun = False

    def work_within(self, call: Call) -> None:
        """Take the time of another call, as when sampling follows the try for a proof."""
        self._call = self.search.call = replace(call, deadline=call.deadline.overtime(0.0))

    def leave(self, seconds: float) -> None:
        """End all searches so long before the call does, however slow their episodes are."""
        self._call.deadline.keep_ahead(seconds)

    def run(self, seconds: float, *, is_last: bool = False) -> None:
        """Search for about so long, or until that is of no more use."""
        search, began = self.search, self.simulator.now()
        last_part = budget.SHARE_FOR_REFINING + budget.SHARE_FOR_SETTLING if is_last else 0.0
        with suppress(OutOfTime):
            if not self._has_begun:
                self._begin(seconds)
            search.edit(0.0)  # Time may have run out before there was a leader.
            while (left := (1 - last_part) * seconds - self._since(began)) > 0:
                if search.is_done or not self._take_turn(left):
                    break
            if is_last:
                search.edit(
                    (1 - budget.SHARE_FOR_SETTLING) * seconds - self._since(began), refines=True
                )
                search.settle(
                    min(seconds - self._since(began), budget.SHARE_FOR_SETTLING * seconds)
                )
        self._call.effort.charge(self._since(began))

    def offer(self, policy: Policy) -> bool:
        """Add a tree that was found in another way, if it fits. Return whether it leads."""
        interface, shapes = self.simulator.interface, self.search.shapes
        is_alike = policy.interface.feature_names == interface.feature_names
        is_alike &= policy.interface.action_names == interface.action_names
        if is_alike and isinstance(policy.rule, Tree) and policy.memory <= shapes.memory:
            root = to_values(policy.rule, policy.interface, interface)
            return shapes.fits(root) and self.search.offer(root)
        return False

    def policy(self, root: Node) -> Policy:
        """Return a tree of the search as a policy that acts, but claims nothing."""
        tree, interface = on_values(root, self.simulator.interface)
        return unclaimed(tree, interface, self.search.shapes.memory, self._request.objective)

    def _begin(self, seconds: float) -> None:
        self._has_begun, start, search = True, self._request.start, self.search
        if isinstance(start, Policy):
            self.offer(start)
        if start is not None and search.shapes.holes == ((),):
            imitate(start, search, budget.SHARE_FOR_IMITATING * seconds, self._call.deadline)
        search.edit(min(seconds / 3, budget.SHARE_FOR_FIRST_EDITS * self._seconds))

    def _take_turn(self, seconds: float) -> bool:
        """Give the engine a few starts while that pays, and else edit. Return whether to go on."""
        if not self._starts.is_promising:
            self.search.edit(seconds)
            return False
        whole = budget.SHARE_FOR_STARTS * self._seconds
        if seconds < whole / 2:  # A round that is cut so short finds nothing.
            return False
        seconds = min(seconds, whole)
        policy = self._starts.policy(self._call, seconds)
        leads = policy is not None and self.offer(policy)
        self._starts.note(has_helped=leads and not self.search.is_flat)
        return True

    def _since(self, began: float) -> float:
        return self.simulator.now() - began


def _shapes(request: Request, interface: Interface) -> Shapes:
    template: Node = HOLE
    memory = request.memory
    if request.template is not None:
        ranked, own, memory = read_template(request.template, interface, memory)
        template = to_values(Tree.of(ranked), own, interface)
    most_tests = _MOST_TESTS + count_tests(template)
    if request.max_nodes is not None:
        most_tests = (request.max_nodes - 1) // 2
    most_depth = math.inf if request.max_depth is None else request.max_depth
    frame = filled(template, itertools.repeat(Leaf(0)))
    return Shapes(interface, memory, most_tests, most_depth, frame, tuple(_holes(template, ())))


def _holes(template: Node, path: Path) -> Iterator[Path]:
    if isinstance(template, Split):
        yield from _holes(template.left, (*path, True))
        yield from _holes(template.right, (*path, False))
    elif template == HOLE:
        yield path
