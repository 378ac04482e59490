"""One self-contained HTML page."""

from __future__ import annotations

import base64
import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from html import escape

from smpmc_gym.envs.record import Variant
from smpmc_gym.evaluation.reports import Verification
from smpmc_gym.evaluation.tabular import Display, Report
from smpmc_gym.model.tree import Tree
from smpmc_gym.pictures.animation import film
from smpmc_gym.pictures.canvas import Picture
from smpmc_gym.pictures.charts import draw_learning, draw_sizes, draw_values
from smpmc_gym.pictures.grid import draw_grid
from smpmc_gym.pictures.scene import NoPicture
from smpmc_gym.pictures.tree import MOST_NODES_DRAWN, draw_tree
from smpmc_gym.policy.agent import Policy
from smpmc_gym.policy.certificate import ByVariant
from smpmc_gym.policy.record import outline
from smpmc_gym.policy.text import certificate_sentences, number_words, variant_labels

# The security policy lets nothing load and nothing run, whatever a name on the page holds.
_HEAD = """\
<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
      content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>Policy report</title>
<style>
body { font: 16px/1.5 system-ui, sans-serif; color: #1f2933; background: white;
       max-width: 64rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word; }
h2 { margin-top: 2rem; border-bottom: 1px solid #d5d9dd; font-size: 1.25rem; }
img { max-width: 100%; vertical-align: middle; margin: 0.75rem 0; }
pre { background: #f5f6f7; padding: 1rem; white-space: pre-wrap; }
.wide, .wide div { overflow-x: auto; }
#zoom:checked ~ .wide img { max-width: none; }
table { border-collapse: collapse; font-size: 0.9rem; font-variant-numeric: tabular-nums; }
th, td { padding: 0.3rem 0.6rem; border-bottom: 1px solid #d5d9dd; text-align: right;
         white-space: nowrap; }
th:first-child, td:first-child { text-align: left; white-space: normal; }
p:has(small) { margin: 0.3rem 0; }
</style>
</head>
<body>
<h1>Policy report</h1>"""

_LONGEST_EPISODE = 200
_PAGE_INCHES = 11


def page(policy: Policy | None, variant: Variant | None, report: Report | None) -> str:
    """Return the HTML of whatever is given."""
    parts = [_HEAD]
    if policy is not None:
        is_proof = policy.certificate.confidence is None
        title = "What is proved" if is_proof else "What sampled episodes show"
        parts += _listed(title, certificate_sentences(policy))
        parts += [*_listed("Notes", policy.notes), *_rule(policy)]
        parts += [] if variant is None else _behavior(policy, variant)
    if report is not None:
        parts += _results(report)
    elif policy is not None and len(policy.certificate.values) > 1:
        parts += _results(_CheckedValues.of(policy)) if is_proof else _sampled_bounds(policy)
    return "\n".join([*parts, "</body>", "</html>", ""])


def _listed(title: str, sentences: Sequence[str]) -> list[str]:
    items = "".join(f"<li>{escape(sentence)}</li>" for sentence in sentences)
    return [f"<h2>{title}</h2>", f"<ul>{items}</ul>"] if items else []


def _rule(policy: Policy) -> Iterator[str]:
    rule = policy.rule
    yield f"<h2>The {'tree' if isinstance(rule, Tree) else 'table'}</h2>"
    if isinstance(rule, Tree) and rule.n_nodes <= MOST_NODES_DRAWN:
        picture = draw_tree(policy, rule, None)
        if picture.get_figwidth() > _PAGE_INCHES:
            yield '<input type="checkbox" id="zoom"> <label for="zoom">Show at full size</label>'
        yield f'<div class="wide">{_image(picture, "The tree")}</div>'
    yield f"<details><summary>As text</summary><pre>{escape(str(policy))}</pre></details>"


def _behavior(policy: Policy, variant: Variant) -> list[str]:
    pictures = []
    with suppress(NoPicture):
        pictures.append(
            _image(draw_grid(policy, variant, None), "The policy as arrows on the grid")
        )
    with suppress(NoPicture):
        pictures.append(film(policy, variant, 0, _LONGEST_EPISODE)._repr_html_())
    which = "the worst" if policy.certificate.worst_variant == variant else "one"
    return [f"<h2>In {which} variant</h2>", *pictures] if pictures else []


def _results(report: Report) -> Iterator[str]:
    yield "<h2>Values</h2>"
    yield f'<div class="wide">{report._repr_html_()}</div>'
    yield _image(draw_values(report, None), "Value by variant")
    if any(agent.curves for agent in report._series()):
        yield _image(draw_learning(report, None), "Value against training steps")
    if trees := report._trees_by_size():
        yield _image(draw_sizes(trees, None), "Best value against tree size")


def _sampled_bounds(policy: Policy) -> Iterator[str]:
    """List the bounds as a plain table. A chart would pass them off as exact values."""
    bounds = policy.certificate.values
    yield "<h2>Sampled bounds</h2>"
    yield '<div class="wide"><table><tr><th>variant</th><th>bound</th></tr>'
    for name, bound in zip(variant_labels(list(bounds)), bounds.values(), strict=True):
        yield f"<tr><td>{escape(name)}</td><td>{number_words(bound)}</td></tr>"
    yield "</table></div>"


class _CheckedValues(Verification):
    """The values that Storm checked, with no mean: of a large family, they are no fair sample."""

    @classmethod
    def of(cls, policy: Policy) -> _CheckedValues:
        proved, maximize = policy.certificate, outline(policy.objective).kind != "Cost"
        values = ByVariant(proved.values.items())
        worst = proved.worst_variant
        if proved.over == "regret":  # Its value and its worst variant are those of the regret.
            worst = (min if maximize else max)(values, key=values.__getitem__)
            return cls(values[worst], worst, values, math.nan, len(values), maximize)
        return cls(proved.value, worst, values, math.nan, len(values), maximize)

    def _display(self) -> Display:
        return super()._display()._replace(headline="The variants that Storm checked.")


def _image(picture: Picture, description: str) -> str:
    data = base64.b64encode(picture.encoded("svg")).decode()
    return f'<img src="data:image/svg+xml;base64,{data}" alt="{description}">'
