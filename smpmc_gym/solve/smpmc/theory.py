"""The model checker as a theory solver, on Z3's user propagator, and its conflicts.

The options that Z3 has not ruled out form a box. If a witness bounds that box below the cutoff, a
policy needs one of the options outside it, which is a clause. The shorter the clause, the more it
excludes. So `explain` drops the parameters that no reachable state names, and then gives options
back to the box for as long as its bound still fails.
"""

from __future__ import annotations

import math
import weakref
from collections.abc import Callable, Iterable
from ctypes import c_void_p
from typing import Any

import numpy as np
import z3

from smpmc_gym.check.submdp import SubMDP
from smpmc_gym.model.mdp import Bools, Ints
from smpmc_gym.model.problem import Box, option_name
from smpmc_gym.solve.knowledge import Conflict
from smpmc_gym.solve.smpmc.z3_solver import OptionSolver
from smpmc_gym.solve.witnesses import Witness
from smpmc_gym.solve.workspace import Workspace

_MOST_RETRIES = 48
_MOST_WORK = 60_000_000


class Theory:
    """Bounds the box that Z3's partial assignment leaves, and answers with a conflict if it fails.

    It uses the C interface, whose callbacks cost a tenth of those of `z3.UserPropagateBase`.
    """

    def __init__(self, workspace: Workspace, smt: OptionSolver) -> None:
        self.found: list[Conflict] = []
        self._workspace, self._smt = workspace, smt
        self._cutoff, self._until = -np.inf, 0
        self._option_of: dict[int, int] = {}
        self._ruled_out: list[int] = []
        self._levels: list[int] = []
        self._checked: list[int] | None = None
        self._passed: dict[Witness, tuple[float, Ints]] = {}
        self._error: BaseException | None = None
        self._false = z3.BoolVal(False, smt.context)
        self._connect()

    def watch(self, options: Iterable[int]) -> None:
        """Have Z3 report when it rules out one of these options."""
        smt = self._smt
        for option in options:
            term = smt.constant(option_name(option)).ast
            self._option_of[term.value] = option
            z3.Z3_solver_propagate_register(smt.context.ref(), smt.solver.solver, term)

    def check(self, assumptions: list[z3.BoolRef], cutoff: float, until: int) -> bool | None:
        """Run Z3. Once the meter reads `until`, the theory falls silent and lets it finish."""
        self._cutoff, self._until, self._checked = cutoff, until, None
        answer = self._smt.check(assumptions, until - self._workspace.meter.spent)
        if (error := self._error) is not None:
            self._error = None
            raise error
        return answer

    def _connect(self) -> None:
        context, solver = self._smt.context.ref(), self._smt.solver.solver
        # The callbacks must live as long as the solver, and must not keep us alive.
        ruled_out, levels, option_of = self._ruled_out, self._levels, self._option_of
        false, on_pause = self._false.ast.value, weakref.WeakMethod(self._on_pause)

        def pop(_: int, __: int, count: int) -> None:
            del ruled_out[levels[-count] :], levels[-count:]

        def fixed(_: int, __: int, term: int, value: int) -> None:
            if value == false:
                ruled_out.append(option_of[term])

        def pause(_: int, handle: int, *__: int) -> None:
            if (method := on_pause()) is not None:
                method(handle)

        callbacks: list[Callable[..., Any]] = [
            z3.Z3_push_eh(lambda *_: levels.append(len(ruled_out))),
            z3.Z3_pop_eh(pop),
            z3.Z3_fresh_eh(lambda *_: None),
            z3.Z3_fixed_eh(fixed),
            z3.Z3_decide_eh(pause),
            z3.Z3_final_eh(pause),
        ]
        self._smt.solver.callbacks = callbacks
        z3.Z3_solver_propagate_init(context, solver, c_void_p(1), *callbacks[:3])
        z3.Z3_solver_propagate_fixed(context, solver, callbacks[3])
        z3.Z3_solver_propagate_decide(context, solver, callbacks[4])
        z3.Z3_solver_propagate_final(context, solver, callbacks[5])

    def _on_pause(self, handle: int) -> None:
        is_late = self._workspace.meter.spent >= self._until
        if is_late or self._error or self._checked == self._ruled_out:
            return
        self._checked = self._ruled_out.copy()
        try:
            box = self._workspace.rules.box.copy()
            box[self._ruled_out] = False
            if (conflict := self._refute(box)) is not None:
                self.found.append(conflict)
                self._report(handle, conflict)
        except BaseException as error:  # Z3 would swallow it.
            self._error = error

    def _refute(self, box: Box) -> Conflict | None:
        workspace = self._workspace
        workspace.meter.charge(20_000)
        if not workspace.space.counts(box).all():
            return None  # Z3 is about to notice.
        for witness in workspace.obligations(box):
            needed = witness.needs(self._cutoff)
            bound, used = self._passed.get(witness, (-np.inf, None))
            if used is not None and bound >= needed and box[used].all():
                continue
            part = witness.model.restrict(box)
            if not part.reaches(needed):
                workspace.promote(witness)
                return explain(workspace, witness, box, self._cutoff)
            advice = part.advise(workspace.rules.box & witness.variant)
            self._passed[witness] = part.estimate(), np.flatnonzero(advice.used)
        return None

    def _report(self, handle: int, conflict: Conflict) -> None:
        ruled_out = set(self._ruled_out)
        terms = [self._smt.constant(option_name(o)).ast for o in conflict.escapes if o in ruled_out]
        reasons, none = (z3.Ast * len(terms))(*terms), (z3.Ast * 0)()
        z3.Z3_solver_propagate_consequence(
            self._smt.context.ref(),
            c_void_p(handle),
            len(terms),
            reasons,
            0,
            none,
            none,
            self._false.ast,
        )


def explain(workspace: Workspace, witness: Witness, box: Box, cutoff: float) -> Conflict:
    """Return a conflict that covers the box, whose bound is below what the witness needs."""
    escapes, bound = _Shrinking(workspace, witness, box, witness.needs(cutoff)).run()
    excuses = workspace.rules.escapes(box, witness.variant)
    assert excuses is not None
    bound = -math.inf if witness.is_condition else bound
    return Conflict(np.union1d(escapes, excuses).astype(np.int32), bound, witness.is_condition)


class _Shrinking:
    """Looks for few options without which a witness fails.

    Invariant: without the options in `_escapes`, the best value is that of `_failing`.
    """

    def __init__(self, workspace: Workspace, witness: Witness, box: Box, cutoff: float) -> None:
        self._space, self._meter, self._model = workspace.space, workspace.meter, witness.model
        self._box, self._cutoff = box, cutoff
        self._loosest = workspace.rules.box & witness.variant
        self._until = self._meter.spent + _MOST_WORK
        self._failing = self._model.restrict(box)
        self._escapes = np.flatnonzero(self._loosest & ~box & self._is_reached())

    def run(self) -> tuple[Ints, float]:
        self._take_away()
        self._give_back()
        return self._escapes, self._failing.bound()

    def _is_reached(self) -> Bools:
        """Return the options of parameters that a reachable state names: the paper's conflict."""
        is_reached = np.zeros(len(self._space.controllable), np.bool_)
        is_reached[self._failing.parameters()] = True
        return is_reached[self._space.parameter]

    def _take_away(self) -> None:
        """From all options, remove those that the best scheduler gains most by, until it fails."""
        box, taken = self._loosest.copy(), self._escapes[:0]
        while len(taken) < len(self._escapes) and self._meter.spent < self._until:
            if not (part := self._model.restrict(box)).reaches(self._cutoff):
                self._escapes, self._failing = taken, part
                return
            culprits = self._culprits(part, box, 2 + len(taken) // 2)
            box[culprits], taken = False, np.concatenate([taken, culprits])
        if len(taken) == len(self._escapes):
            self._escapes = taken

    def _culprits(self, part: SubMDP, box: Box, count: int) -> Ints:
        advice, left = part.advise(box), self._escapes[box[self._escapes]]
        if not len(used := left[advice.used[left] > 0]):
            return left
        loss = np.minimum.reduceat(np.where(self._box, advice.loss, np.inf), self._space.start[:-1])
        gain = loss[self._space.parameter[used]] + 1e-9 * part.frame.scale * advice.used[used]
        return used[np.argsort(-gain, kind="stable")[:count]]

    def _give_back(self) -> None:
        """Return options to the box, the last taken first, as long as it still fails."""
        box, taken = self._loosest.copy(), self._escapes
        box[taken] = False
        size = len(taken) // _MOST_RETRIES + 1
        for end in range(len(taken), 0, -size):
            if self._meter.spent >= self._until:
                break
            box[group := taken[max(0, end - size) : end]] = True
            if (part := self._model.restrict(box)).reaches(self._cutoff, hastily=True):
                box[group] = False
            else:
                self._failing = part
        self._escapes = taken[~box[taken]]
