"""The main job: from a family of environments to a certified policy."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Literal

from smpmc_gym._call import open_call
from smpmc_gym._progress import ProgressArgument
from smpmc_gym._workers import ExecutorLike
from smpmc_gym.constraints.kinds import AnyConstraint
from smpmc_gym.envs.family import FamilyLike
from smpmc_gym.evaluation.agents import Agent
from smpmc_gym.export.held import Model
from smpmc_gym.model.conditions import Over
from smpmc_gym.model.objectives import Objective
from smpmc_gym.policy import Policy
from smpmc_gym.policy.features import Features
from smpmc_gym.sources.request import Request
from smpmc_gym.synthesis.provenance import with_provenance


def synthesize(
    family: FamilyLike | Model,
    objective: Objective | None = None,
    *,
    threshold: float | None = None,
    max_nodes: int | None = None,
    max_depth: int | None = None,
    tree: bool = True,
    memory: int = 1,
    features: Features | None = None,
    constraints: Iterable[AnyConstraint] = (),
    tolerance: float = 0.01,
    time_limit: float | None = 30,
    seed: int = 0,
    workers: int | None = None,
    executor: ExecutorLike | None = None,
    certify: Literal["auto", "full"] = "auto",
    progress: ProgressArgument = None,
    over: Over = "worst",
    start: Agent | None = None,
    template: str | None = None,
    effort: float | None = None,
    confidence: float | None = None,
) -> Policy:
    """Return a policy for all variants of a family, with a proven worst-case value.

    | given                      | it returns                                              |
    | neither size nor threshold | the smallest tree within `tolerance` of the best table  |
    | a size                     | the best tree within it, the smallest among equals      |
    | a threshold                | the smallest tree that reaches it in every variant      |
    | both                       | any tree within the size that reaches the threshold     |
    | `tree=False`               | the best table, or any that reaches the threshold       |

    At the time limit, or on Ctrl-C, the best policy so far comes back. Its certificate says what
    was proved by then. Among policies that are as good and as small, it prefers one whose episodes
    end sooner.

    Args:
        family: An `EnvFamily`, an environment, an id, a list of environments, or a `Model`. A
            `FamilyEnv` stands for its family, with every value taken as the mean.
        objective: `Return()` by default, or `Reach(...)` or `Cost(...)`.
        threshold: A floor on the value, or for `Cost` a ceiling.
        max_nodes: The most tests and leaves together. One test makes 3 nodes.
        max_depth: The most tests on the way to a leaf.
        tree: False asks for a table from observation to action.
        memory: The number of states of the controller.
        features: Maps an observation to the named integers that a tree may test. "relative"
            adds the differences between like entries to the default features.
        constraints: `AtLeast` and `AtMost` on other objectives, and `Forbid`, `SameAction`,
            `DifferentAction`, `Budget` and `Formula` on the decisions.
        tolerance: The share of the best value that may be given up for a smaller tree.
        time_limit: Seconds for the whole call, or None.
        seed: With one worker, a search that finishes repeats exactly.
        workers: How many processes to use. None means one, or the size of `executor`.
        executor: A `concurrent.futures.Executor` or a Dask `Client`. It is left open.
        certify: "full" has Storm check every variant, also where there are over 100.
        progress: None shows it on a terminal or in a notebook. A function is given each line.
        over: "mean" makes the value, and the threshold, the mean over the variants. "regret"
            makes it the most that any variant falls short of its own best, so lower is better.
        start: Any agent that `verify` takes, as the first policy to beat.
        template: A tree as `print(policy)` writes it, in which `?` stands for any subtree. All
            claims are then about the trees that fit it, and sizes count the whole tree.
        effort: Ends the search after so much counted work, where 1 is about a second. With one
            worker and `time_limit=None`, the same seed then gives the same policy.
        confidence: Such as 0.95. Where no proof can be had in time, the answer is then a tree with
            a statistical bound, for which `reset` and `step` are enough. Observations may be real.

    Raises:
        Infeasible: It is proved that there is no such policy.
        Undecided: Time ran out with no certified policy to return.
        ExportError: No exact model of the environment could be made, and there is no confidence.
    """
    with open_call(time_limit, workers, executor, progress, seed, certify, effort) as call:
        request = Request.of(
            family,
            objective,
            constraints=constraints,
            over=over,
            threshold=threshold,
            max_nodes=max_nodes,
            max_depth=max_depth,
            tree=tree,
            memory=memory,
            features=features,
            tolerance=tolerance,
            start=start,
            template=template,
            confidence=confidence,
        )
        with call.deadline.ended_by_ctrl_c():
            # These bring in Z3, Storm and numba.
            from smpmc_gym.sources.scouts import pointing_to_sampling
            from smpmc_gym.synthesis.finish import answer

            with pointing_to_sampling(request):
                policy = answer(request, call)
    return with_provenance(
        policy,
        request,
        time_limit=time_limit,
        seed=seed,
        workers=workers,
        certify=certify,
        effort=effort,
    )
