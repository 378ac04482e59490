"""The functions with which users ask for a picture.

Each `plot_` function returns a Matplotlib figure and, given a `path`, writes it as PNG, SVG or PDF.
This module checks the arguments. Those that draw import Matplotlib, so they are imported late.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from smpmc_gym._arguments import whole_number
from smpmc_gym.envs.family import EnvFamily, record_of
from smpmc_gym.envs.record import Variant
from smpmc_gym.envs.training import family_behind
from smpmc_gym.evaluation.tabular import Report
from smpmc_gym.model.tree import Tree
from smpmc_gym.policy.agent import Policy
from smpmc_gym.policy.certificate import variant_key
from smpmc_gym.policy.extras import require
from smpmc_gym.policy.output import PathLike, check_writable, write_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from smpmc_gym.pictures.animation import Animation


def plot_tree(policy: Policy, path: PathLike | None = None) -> Figure:
    """Draw a policy's tree."""
    require("plot")
    from smpmc_gym.pictures.tree import MOST_NODES_DRAWN, draw_tree

    if not isinstance(tree := _as_policy(policy).rule, Tree) or tree.n_nodes > MOST_NODES_DRAWN:
        raise ValueError(
            f"plot_tree draws trees of up to {MOST_NODES_DRAWN:,} nodes, not {policy!r}. Print "
            f"it, or use plot_grid."
        )
    return draw_tree(policy, tree, path)


def plot_grid(policy: Policy, family: object, path: PathLike | None = None) -> Figure:
    """Draw a policy's actions on the grid of its worst variant, and where its episodes go.

    `family` may be one variant. A ROS map is drawn in metres, and each stage of a mission apart.
    """
    require("plot")
    from smpmc_gym.pictures.grid import draw_grid

    return draw_grid(policy, _variant_to_show(_as_policy(policy), family), path)


def plot_values(report: Report, path: PathLike | None = None) -> Figure:
    """Draw each agent's value by variant, from what `compare`, `verify` or `evaluate` returned.

    What `verify` found over a `Range` is a curve, with the bound that it proved.
    """
    require("plot")
    from smpmc_gym.pictures.charts import draw_values

    return draw_values(_as_report(report), path)


def plot_sizes(trees: Report | Mapping[int, Policy], path: PathLike | None = None) -> Figure:
    """Draw the best value against tree size, from `compare(sizes=...)` or `{max_nodes: policy}`."""
    by_size = trees._trees_by_size() if isinstance(trees, Report) else trees
    if not isinstance(by_size, Mapping):
        raise TypeError(f"trees must be a comparison or {{max_nodes: policy}}, not {trees!r:.80}.")
    if not by_size:
        raise ValueError("There are no trees to draw. Pass sizes=(1, 3, 5, 7) to compare.")
    checked = {whole_number("A size", n, least=1): _as_policy(p) for n, p in by_size.items()}
    require("plot")
    from smpmc_gym.pictures.charts import draw_sizes

    return draw_sizes(checked, path)


def plot_learning(comparison: Report, path: PathLike | None = None) -> Figure:
    """Draw each learner's worst and mean value against its steps, beside the other agents."""
    if not any(agent.curves for agent in _as_report(comparison)._series()):
        raise ValueError('There is no learner to draw. Give compare a method such as "q-learning".')
    require("plot")
    from smpmc_gym.pictures.charts import draw_learning

    return draw_learning(comparison, path)


def animate(
    policy: Policy,
    family: object,
    path: PathLike | None = None,
    *,
    seed: int = 0,
    max_steps: int = 200,
    variant: Mapping[str, Any] | None = None,
) -> Animation:
    """Film one episode in the worst variant as a GIF. `family` may be one variant.

    Args:
        policy: From `synthesize` or `load`.
        family: Its family, or one variant.
        path: Where to write the GIF.
        seed: That of the episode. An estimate's `worst_seed` gives its worst episode again.
        max_steps: A longer episode is cut off.
        variant: The parameters of another variant to film, such as an estimate's `variant`.

    Example:
        worst = evaluate(policy, family).worst
        animate(policy, family, "failure.gif", seed=worst.worst_seed, variant=worst.variant)
    """
    seed = whole_number("seed", seed, least=0)
    max_steps = whole_number("max_steps", max_steps, least=1)
    require("plot")
    from smpmc_gym.pictures.animation import film

    shown = _variant_to_show(
        _as_policy(policy), family if variant is None else _named(family, variant)
    )
    animation = film(policy, shown, seed, max_steps)
    if path is not None:
        animation.save(path)
    return animation


def write_html(
    path: PathLike, policy: Policy | None, family: object = None, report: Report | None = None
) -> None:
    """Write one page that needs no other file and no network.

    It has the tree and its certificate in plain words; with `family` the grid and an episode; and
    with a `report` its table and plots.
    """
    check_writable(path)
    report = None if report is None else _as_report(report)
    policy = None if policy is None and report is not None else _as_policy(policy)
    variant = None if policy is None or family is None else _variant_to_show(policy, family)
    require("plot")
    from smpmc_gym.pictures.page import page

    write_text(path, page(policy, variant, report))


def _as_policy(policy: object) -> Policy:
    if not isinstance(policy, Policy):
        raise TypeError(f"policy must come from synthesize or load, not {policy!r:.80}.")
    return policy


def _as_report(report: object) -> Report:
    if not isinstance(report, Report):
        raise TypeError(f"report must come from compare, verify or evaluate, not {report!r:.80}.")
    return report


def _variant_to_show(policy: Policy, family: object) -> Variant:
    """Return the certificate's worst variant or, in a family that lacks it, the first."""
    if isinstance(family, Variant):
        return family
    family = family_behind(family)
    return _find(family, policy.certificate.worst_variant) or family[0]


def _named(family: object, variant: Mapping[str, Any]) -> Variant:
    if not isinstance(getattr(variant, "params", variant), Mapping):
        raise TypeError(f"variant must map parameters to values, not {variant!r:.80}.")
    if (found := _find(family_behind(family), variant_key(variant))) is None:
        raise ValueError(f"The family has no variant {variant!r:.200}.")
    return found


def _find(family: EnvFamily, params: Mapping[str, Any]) -> Variant | None:
    """Match option by option, so that a large family is not listed."""
    assignment, point = [], {}
    record = record_of(family)
    for name, options in record.options.items():
        span, at = record.ranges.get(name), params.get(name)
        if span is not None and isinstance(at, float) and span.low <= at <= span.high:
            assignment.append(0)
            point[name] = at
            continue
        keys = [variant_key({name: option}) for option in options]
        if name not in params or {name: params[name]} not in keys:
            return None
        assignment.append(keys.index(variant_key({name: params[name]})))
    return record.variant(assignment)._at(point) if record.is_variant(assignment) else None
