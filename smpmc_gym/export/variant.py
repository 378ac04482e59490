"""Export one variant, or all that differ only in unread parameters: learn, explore and check."""

from __future__ import annotations

import itertools
import math
import random
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any

import gymnasium as gym
import numpy as np

from smpmc_gym._deadline import OutOfTime
from smpmc_gym.envs.instances import clone, reseed
from smpmc_gym.errors import ExportError
from smpmc_gym.export.conformance import Conformance
from smpmc_gym.export.graph import bisimulation
from smpmc_gym.export.graph.clock import Choice, ClockTooShort, Timing, branches, color
from smpmc_gym.export.graph.explore import Explorer, StateGraph
from smpmc_gym.export.graph.limits import GrowthLimits
from smpmc_gym.export.job import ExportJob
from smpmc_gym.export.replay import bytecode, exceptions
from smpmc_gym.export.replay.runner import Failed, Runner
from smpmc_gym.export.replay.scoring import ObjectiveFailed
from smpmc_gym.export.replay.script import (
    CLOCK_SPANS,
    AttributeMatters,
    ClockMatters,
    Masks,
    Refusal,
    Restart,
    TooLarge,
    refuse,
)
from smpmc_gym.export.setup import construct, wrappers
from smpmc_gym.export.setup.construct import Partial
from smpmc_gym.export.setup.spaces import Description
from smpmc_gym.export.standins import global_generators
from smpmc_gym.export.standins.generators import SCRIPTED
from smpmc_gym.export.standins.parameter import MustList
from smpmc_gym.export.state.schema import StateSchema
from smpmc_gym.model.mdp import NONE
from smpmc_gym.policy.spaces import Key

_CHECKED_ASSIGNMENTS = 10
_COMPARED_MAKES = 4
_DRAW_ADVICE = (
    ". A Draw stands for a continuous draw, which is exact only where it is scaled, shifted, "
    "rounded or compared with constants"
)


@dataclass(frozen=True)
class VariantModel:
    """The model of one variant. Targets are places in `observation` and `choices`."""

    description: Description
    observations: dict[Key, Any]
    starts: list[Choice]
    observation: list[Key]
    choices: list[list[Choice]]
    horizon: int | None
    episode_counters: list[str]


def export_variant(job: ExportJob, partial: Partial) -> VariantModel:
    """Call this under `sole_export`."""
    exporter = _Exporter(job, partial)
    try:
        return exporter.export()
    except Refusal as refusal:
        ending = "" if str(refusal).endswith("?") else "."
        raise ExportError(f"{exporter.name} {refusal}{ending}") from None
    except Failed as failure:
        if isinstance(error := failure.error, ObjectiveFailed):
            raise error.__cause__ or error from None
        text = f"{exporter.name} raised {type(error).__name__} {failure.place}: {error}"
        raise ExportError(text + _DRAW_ADVICE * ("Draw" in str(error))) from error
    except MustList:
        raise construct.Unlisted(exporter.used) from None


class _Exporter:
    def __init__(self, job: ExportJob, partial: Partial) -> None:
        self.name = construct.variant_words(job.family, partial)
        self.used: set[int] = set()
        self._job = job
        self._partial = partial
        self._masks = _admitted_masks(job, partial)
        self._is_shared = False

    def export(self) -> VariantModel:
        if not bytecode.reads_this_python():
            refuse("cannot be exported under this Python, whose bytecode is new. Use an older one")
        before = global_generators.trace()
        env = self._make(self._partial)
        drew = global_generators.trace() != before
        self.name = construct.variant_words(self._job.family, self._partial, env)
        twin = self._make(self._assignments()[0])
        self._is_shared = twin.unwrapped is env.unwrapped
        if drew or self._job.is_first:
            self._compare_makes(min(max(self._job.check_steps // 8, 3), 30) if drew else 2)
        with ExitStack() as undo:
            replay, graph = self._learn(None if self._is_shared else env, undo)
            self._check(replay, graph, None if self._is_shared else twin)
        if self.used:
            raise MustList
        return self._piece(replay, graph)

    def _make(self, partial: Partial) -> gym.Env:
        """A factory that gives the same environment each time gives the user's own."""
        env = construct.make(self._job.family, partial, self.used)
        return clone(env) if self._is_shared else env

    def _compare_makes(self, tries: int) -> None:
        """Data may differ and mean nothing, as the time of making does, so compare the models."""
        makes = construct.other_makes(lambda: self._make(self._partial), tries, self._job.deadline)
        envs = list(itertools.islice(makes, _COMPARED_MAKES))
        models = []
        for env in envs if len(envs) > 1 else ():
            with ExitStack() as undo:
                models.append(replace(self._piece(*self._learn(env, undo)), observations={}))
            if models[-1] != models[0]:
                refuse(
                    "is not the same each time it is made: it draws, say, a random map with no "
                    "seed. Pass the layout or a seed as an argument, and vary that"
                )

    def _learn(self, env: gym.Env | None, undo: ExitStack) -> tuple[Runner, StateGraph]:
        """Explore until nothing that was left out of the state turns out to matter."""
        schema, failure = self._job.schema, None
        is_inherited = bool(schema.roles)
        while True:
            try:
                with ExitStack() as attempt:
                    result = self._explore(env or self._make(self._partial), schema, attempt)
                    undo.push(attempt.pop_all())
                    self._job.schema = schema
                    return result
            except Restart:
                pass
            except AttributeMatters as matters:
                schema.promote(matters.paths)
            except (ClockMatters, ClockTooShort) as stop:
                _demote_clock(schema, lengthen=type(stop) is ClockTooShort)
            except Failed as failed:
                is_ours = failed.guessed or exceptions.names_a_stand_in(failed.error)
                failure = None if is_ours else failed
                if not _suspect_stand_ins(schema, failed):
                    self._list_if_to_blame(failed)
                    raise
            except Refusal as refusal:
                if failure is not None and type(refusal) is TooLarge:
                    raise failure from None
                if is_inherited:  # What another variant needed may be endless in this one.
                    schema, is_inherited = StateSchema(), False
                elif type(refusal) is TooLarge or not schema.clocks:
                    raise
                schema.keep(schema.clocks)
            env = None

    def _list_if_to_blame(self, failed: Failed) -> None:
        """With no attribute left to suspect, the stand-in of a parameter may be the cause."""
        family = self._job.family
        may_list = None in self._partial and math.prod(family.shape) <= family.max_variants
        if may_list and isinstance(failed.error, TypeError):
            self.used.update(i for i, at in enumerate(self._partial) if at is None)
            raise MustList

    def _explore(
        self, env: gym.Env, schema: StateSchema, undo: ExitStack
    ) -> tuple[Runner, StateGraph]:
        job = self._job
        replay = Runner(env, job, schema, undo)
        before = global_generators.trace()
        may_vary = not job.objective._measure.is_probability
        timing = Timing(replay.horizon, replay.clock.span, rewards_may_vary=may_vary)
        growth = GrowthLimits(replay, self._masks, job.family.max_states, schema)
        explorer = Explorer(replay, self._masks, growth, timing)
        if (job.is_first or schema.untried) and schema.try_as_clocks(explorer.rehearse()):
            raise Restart
        graph = explorer.explore(self._report)
        if replay.has_clock:
            timing.finish()
        replay.finish()
        _refuse_unscripted_draws(before, replay)
        if job.is_first:
            graph.episode_counters = explorer.episode_counters()
        return replay, graph

    def _report(self, states: int) -> None:
        if self._job.progress is not None:
            self._job.progress(f"exporting {self.name}: {states:,} states")

    def _assignments(self) -> list[tuple[int, ...]]:
        """Return a few of the variants that this export stands for."""
        if None not in self._partial:
            return [self._partial]  # type: ignore[list-item]
        family, chance = self._job.family, random.Random(self._job.check_seed)
        if family.admitted is None:
            pairs = list(zip(self._partial, family.shape, strict=True))
            return [
                tuple(chance.randrange(count) if at is None else at for at, count in pairs)
                for _ in range(_CHECKED_ASSIGNMENTS)
            ]
        part = _admitted_part(self._job, self._partial)
        places = chance.choices(np.flatnonzero(part), k=_CHECKED_ASSIGNMENTS)
        found = zip(*np.unravel_index(places, part.shape), strict=True)
        return [
            tuple(int(i) if at is None else at for at, i in zip(self._partial, row, strict=True))
            for row in found
        ]

    def _check(self, replay: Runner, graph: StateGraph, first: gym.Env | None) -> None:
        job, assignments = self._job, self._assignments()
        for generator in (random, np.random, *SCRIPTED.values()):
            reseed(generator, job.check_seed)
        replay.heap.release()
        check = Conformance(graph, replay.scorer, replay.actions, job.check_seed)
        for assignment in assignments:
            env, first = first or self._make(assignment), None
            wrappers.quieten(env, job.objective.horizon)
            steps = max(job.check_steps // len(assignments), 1)
            try:
                check.play(env, dict(enumerate(assignment)), steps, job.deadline)
            except OutOfTime:
                raise
            except Exception as error:
                raise Failed(error, "in real play", []) from None
        check.test_frequencies()

    def _piece(self, replay: Runner, graph: StateGraph) -> VariantModel:
        block = bisimulation.blocks(graph.observation, graph.choices, self._job.deadline)
        leaders = {node: place for place, node in enumerate(sorted(set(block)))}
        number = [leaders[leader] for leader in block]
        starts = [Choice(NONE, color(c.masks), branches(c.outcomes)) for c in graph.starts]
        description = replay.description
        return VariantModel(
            replace(description, columns=None) if replay.changes_observations else description,
            replay.scorer.observations,
            [bisimulation.renumbered(start, number) for start in starts],
            [graph.observation[node] for node in leaders],
            [[bisimulation.renumbered(c, number) for c in graph.choices[node]] for node in leaders],
            graph.horizon,
            graph.episode_counters,
        )


def _admitted_part(job: ExportJob, partial: Partial) -> Any:
    admitted: Any = job.family.admitted
    return admitted[tuple(slice(None) if at is None else slice(at, at + 1) for at in partial)]


def _admitted_masks(job: ExportJob, partial: Partial) -> Masks:
    """Leave out the options of open parameters that no variant has."""
    if None not in partial or job.family.admitted is None:
        return {}
    part, masks = _admitted_part(job, partial), {}
    for axis in (axis for axis, at in enumerate(partial) if at is None):
        occurs = part.any(axis=tuple(other for other in range(part.ndim) if other != axis))
        if not occurs.all():
            masks[axis] = sum(1 << option for option in np.flatnonzero(occurs).tolist())
    return masks


def _refuse_unscripted_draws(before: dict[str, object], replay: Runner) -> None:
    """A real generator that has moved was taken for determinism somewhere."""
    known = {name: state for name, state in global_generators.trace().items() if state is not None}
    drawn = [name for name, state in known.items() if before[name] not in (state, None)]
    for path, generator, state in replay.heap.generators:
        drawn += [f"the generator `{path}`"] * (global_generators.state_of(generator) != state)
    if drawn:
        refuse(f"draws from {drawn[-1]} in a way that export cannot follow. Use self.np_random")


def _demote_clock(schema: StateSchema, *, lengthen: bool) -> None:
    if lengthen and schema.clock_span < CLOCK_SPANS[-1]:
        schema.clock_span = CLOCK_SPANS[-1]
    else:
        schema.keep(schema.clocks)


def _suspect_stand_ins(schema: StateSchema, failed: Failed) -> bool:
    """Take back what may have caused an error, the likeliest first. False: it is the user's."""
    named = exceptions.named(failed.error, schema.stand_ins)
    if "read-only" in str(failed.error) and "*" not in schema.unguarded:
        schema.unguarded.add("*")
    elif "_elapsed_steps" in str(failed.error) and not schema.keeps_wrappers:
        schema.keeps_wrappers = True
    elif suspects := failed.guessed or named or schema.clocks or schema.stand_ins:
        schema.keep(suspects)
    else:
        return False
    return True
