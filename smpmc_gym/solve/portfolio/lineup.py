"""Which strategies run for a question, and what share of the work each gets."""

from __future__ import annotations

from collections.abc import Collection

from smpmc_gym.solve.exact.tables import Refinement
from smpmc_gym.solve.exact.trees import TreeBranching
from smpmc_gym.solve.local.climbing import Climbing
from smpmc_gym.solve.local.distilling import Distilling
from smpmc_gym.solve.local.reshaping.refitting import Refitting
from smpmc_gym.solve.local.reshaping.walker import Reshaping
from smpmc_gym.solve.portfolio.strategy import Kind
from smpmc_gym.solve.pricing import Pricing
from smpmc_gym.solve.smpmc.loop import SmpmcTables, SmpmcTrees
from smpmc_gym.solve.tree_space import MANY_TESTS
from smpmc_gym.solve.workspace import Workspace

STRATEGIES: dict[str, tuple[Kind, ...]] = {
    "smpmc": (SmpmcTables, SmpmcTrees),
    "refinement": (Refinement, TreeBranching),
    "local search": (Climbing, Distilling, Reshaping, Refitting, Pricing),
}
"""Each of the first two can settle any question alone. Tests narrow this table."""

SHORTCUT_TESTS = 7
"""The size of the trees that are tried as candidates for a table."""

MANY_ROWS = 20_000
"""With more, there is time to value only some hundred trees, so each must change a lot."""


def weights(workspace: Workspace, names: Collection[str] | None) -> dict[Kind, float]:
    """Return the share of each strategy that runs, of those that `names` selects."""
    kinds = {kind for name in names or STRATEGIES for kind in STRATEGIES[name]}
    question = workspace.knowledge.question
    shares: dict[Kind, float]
    if not question.tree:
        shares = {Refinement: 6, Climbing: 1.5, SmpmcTables: 2}
        if workspace.problem.rows is not None and workspace.space.uncontrollable:
            # A small tree often carries over to the variants that are no witness yet.
            shares |= {Reshaping: 3, TreeBranching: 1.5}
    elif question.shrink:
        shares = {Refinement: 2, Climbing: 1, SmpmcTables: 1}
        shares |= {SmpmcTrees: 3, TreeBranching: 1, Distilling: 1, Reshaping: 4, Refitting: 4}
    elif len(workspace.trees.rows) > MANY_ROWS:
        shares = {Refinement: 0.4, Climbing: 0.1, SmpmcTables: 0.1}
        shares |= {SmpmcTrees: 0.3, TreeBranching: 0.3, Reshaping: 2, Refitting: 16}
    else:
        shares = {Refinement: 0.4, Climbing: 0.2, SmpmcTables: 0.2}
        shares |= {SmpmcTrees: 5, TreeBranching: 2, Distilling: 0.5, Reshaping: 4, Refitting: 2}
    if workspace.conditions:
        shares[Pricing] = 2 * shares[Climbing]
    if TreeBranching in shares and SmpmcTrees in kinds and len(workspace.trees.tests) > MANY_TESTS:
        del shares[TreeBranching]
    return {kind: share for kind, share in shares.items() if kind in kinds}
