"""Replay a step once for all the states in which it reads the same things.

An adapter with `ProbedState` lets `step` see its part of the state only through probes. So a run is
decided by the other attributes, the action, and the answers of its probes in their order. Each
replay adds that trail to a tree of questions, whose leaf is the branch that was logged. In another
state the same probes are asked, and if their answers lead to a leaf, no replay is needed. What an
objective reads of the observation is a probe too.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from smpmc_gym.export.adapters.base import Probe, ProbedState, Trail
from smpmc_gym.export.graph.choices import Choices
from smpmc_gym.export.graph.clock import Timing
from smpmc_gym.export.graph.log import Branch, ChoiceLog, Nodes
from smpmc_gym.export.replay.runner import StateHead
from smpmc_gym.export.replay.scoring import Scorer
from smpmc_gym.export.state.store import State
from smpmc_gym.model.mdp import END
from smpmc_gym.model.objectives import Step

Replay: TypeAlias = Callable[[int, int], None]
"""Logs what an action does in a state, by running `step`."""
_Tree: TypeAlias = dict[Hashable, "_Question | _Leaf"]


class _Question(NamedTuple):
    """The next probe of a run, and what follows each answer that has occurred."""

    probe: Probe
    argument: Hashable
    answers: _Tree


class _Leaf(NamedTuple):
    """What the runs with one trail do."""

    number: int
    rest: State | None
    """The other attributes after the step, or None if it ends in all channels."""
    nodes: dict[Hashable, int]
    """With those attributes, the node of each value that the adapter saves."""


class RuleFollower:
    """Logs choices from the trails of earlier replays, and calls `replay` for the others."""

    def __init__(
        self,
        rules: ProbedState,
        nodes: Nodes,
        logs: Sequence[ChoiceLog],
        scorer: Scorer,
        timing: Timing,
    ) -> None:
        self._rules, self._nodes, self._logs = rules, nodes, logs
        self._scorer, self._timing = scorer, timing
        self._trees: dict[Hashable, _Tree] = {}
        self._targets: dict[State, dict[Hashable, int]] = {}
        self._branches: list[list[Branch]] = []
        """For each leaf and channel, the branch that its replay has logged."""
        self._found: list[int] = []
        """The state, action, target and leaf of each choice that is yet to be logged."""
        self._seen: dict[Hashable, int] = {}
        self._features: dict[tuple[int, str], Hashable] = {}
        scorer.make_step = _watched_steps(rules, self._look, self._feature)

    def expand(self, asked: Iterable[tuple[int, Iterable[int]]], replay: Replay) -> None:
        """Add the choices of some states, each with some actions, unless they are known."""
        try:
            for state, actions in asked:
                self._expand(state, actions, replay)
        finally:
            self._log_found()

    def _expand(self, state: int, actions: Iterable[int], replay: Replay) -> None:
        attributes, depth = self._nodes.states[state], self._nodes.depth[state]
        before, log = attributes[0].adapted, self._logs[0]
        context = attributes[1:], self._rules.setting(before), depth == 0, self._timing.end
        tree = self._trees.setdefault(context, {})
        if log.has_any(state):
            actions = [action for action in actions if not log.has(state, action)]
        for action in actions:
            saved, found = before, tree.get(action)
            while type(found) is _Question:
                probe, argument, answers = found
                saved, answer = probe(saved, argument)
                found = answers.get(answer)
            if type(found) is _Leaf:
                node = found.nodes.get(saved) or self._target(found, saved, depth + 1)
                self._found += state, action, node, found.number
            else:
                self._learn(tree, state, action, replay)

    def _target(self, leaf: _Leaf, saved: Hashable, depth: int) -> int:
        """Return the node that a step leads to. A last observation is among the model's, too."""
        seen = self._look(saved)[1]
        if leaf.rest is None:
            return END
        leaf.nodes[saved] = self._nodes.number((StateHead(saved, None), *leaf.rest), seen, depth)
        return leaf.nodes[saved]

    def _log_found(self) -> None:
        state, action, node, leaf = np.array(self._found, np.int32).reshape(-1, 4).T
        used, which = np.unique(leaf, return_inverse=True)
        self._found = []
        for channel, log in enumerate(self._logs):
            branches = np.array([self._branches[number][channel] for number in used]).reshape(-1, 4)
            target, _, reward, row = branches[which].T
            choices = Choices.certain(state, action, np.where(target == END, END, node), 0.0)
            log.add_many(replace(choices, reward=reward, clock_row=row.astype(np.int32)))

    def _learn(self, tree: _Tree, state: int, action: int, replay: Replay) -> None:
        """Replay a choice. Keep it if it has one branch, and if all its runs have one trail."""
        counts = [log.n_branches + 1 for log in self._logs]
        self._rules.trails = trails = list[Trail]()
        try:
            replay(state, action)
        finally:
            self._rules.trails = None
        is_certain = counts == [log.n_branches for log in self._logs]
        if is_certain and all(trail == trails[0] for trail in trails):
            _graft(tree, action, trails[0], self._last_leaf())

    def _last_leaf(self) -> _Leaf:
        number = len(self._branches)
        self._branches.append([log.last_branch for log in self._logs])
        for target, *_ in self._branches[number]:
            if target != END:
                rest = self._nodes.states[self._nodes.state[target]][1:]
                return _Leaf(number, rest, self._targets.setdefault(rest, {}))
        return _Leaf(number, None, {})

    def _look(self, saved: Hashable, _: None = None) -> tuple[Hashable, int]:
        """Probe for the number of the observation."""
        if (seen := self._seen.get(view := self._rules.view(saved))) is None:
            seen = self._seen[view] = self._scorer.observations.number(
                self._rules.observation(view)
            )
        return saved, seen

    def _feature(self, saved: Hashable, name: str) -> tuple[Hashable, Hashable]:
        """Probe for one feature of the observation."""
        if (key := (self._look(saved)[1], name)) not in self._features:
            value = self._scorer.features_of(self._scorer.observations.values[key[0]]).get(name)
            is_plain = type(value) in (int, bool, str)
            self._features[key] = repr(value) if is_plain else key
        return saved, self._features[key]


def _graft(tree: _Tree, action: int, trail: Trail, leaf: _Leaf) -> None:
    """Add a trail, unless the same answers have led to another probe before."""
    answer: Hashable = action
    for probe, argument, following in trail:
        found = tree.setdefault(answer, _Question(probe, argument, {}))
        if type(found) is not _Question or found[:2] != (probe, argument):
            return
        tree, answer = found.answers, following
    tree.setdefault(answer, leaf)


def _watched_steps(rules: ProbedState, look: Probe, feature: Probe) -> type[Step]:
    """Return a class of steps that probe for whatever is read of their observation."""

    class Features(Mapping[str, Any]):
        def __init__(self, real: Mapping[str, Any]) -> None:
            self._real = real

        def __getitem__(self, name: str) -> Any:
            is_there = name in self._real
            rules.ask(*((feature, name) if is_there else (look,)))
            return self._real[name]

        def __iter__(self) -> Iterator[str]:
            rules.ask(look)
            return iter(self._real)

        def __len__(self) -> int:
            return len(list(iter(self)))

        def __repr__(self) -> str:
            return repr(dict(self))

    def read(step: Step, name: str) -> Any:
        value = object.__getattribute__(step, name)
        if name in ("observation", "__dict__"):
            rules.ask(look)
        return Features(value) if name == "features" else value

    return type("Step", (Step,), {"__getattribute__": read})
