"""Policies, certificates, variants and values in words."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from smpmc_gym.model.equality import RELATIVE
from smpmc_gym.model.tree import LEAF, Tree
from smpmc_gym.policy.certificate import Certificate, percent, sampled_claim
from smpmc_gym.policy.record import PolicyRecord, SavedObjective, outline
from smpmc_gym.policy.spaces import Key
from smpmc_gym.policy.table import Table

_INDENT = "    "
_MOST_FLAGS_SPELT_OUT = 3
LONGEST_VALUE = 40


class CategoryQuestion(NamedTuple):
    """A test of a category, which asks whether a feature has one of some values."""

    feature: str
    values: tuple[str, ...]
    yes_is_left: bool


def policy_lines(policy: PolicyRecord) -> list[str]:
    """Return the lines that `print(policy)` shows."""
    if isinstance(policy.rule, Table):
        return _table_lines(policy, policy.rule)
    words = partial(test_words, policy), partial(leaf_words, policy)
    return tree_lines(policy.rule, *words, questions_of(policy, policy.rule))


def questions_of(policy: PolicyRecord, tree: Tree) -> dict[int, CategoryQuestion]:
    """Word each test whose sides are known by the shorter one. Of equals, a leaf comes first."""
    questions = {}
    for node, (left, right) in policy.sides.items():
        ranks = [
            (len(values) or math.inf, tree.feature[child] != LEAF)
            for values, child in ((left, tree.left[node]), (right, tree.right[node]))
        ]
        name, is_left = policy.interface.feature_names[tree.feature[node]], ranks[0] <= ranks[1]
        questions[node] = CategoryQuestion(name, left if is_left else right, is_left)
    return questions


def test_words(policy: PolicyRecord, feature: int, threshold: int) -> str:
    """Say a test. The feature after the last is the memory state."""
    if feature == len(policy.interface.feature_names):
        return f"{_memory_name(policy)} <= {threshold}"
    return policy.interface.test_words(feature, threshold)


def leaf_words(policy: PolicyRecord, action: int, next_memory: int) -> str:
    """Say an action and, where there is memory, the next state."""
    name = policy.interface.action_names[action]
    return name if policy.memory == 1 else f"{name}, {_memory_name(policy)} = {next_memory}"


def kind_words(policy: PolicyRecord) -> str:
    """Return a phrase such as "a tree of 7 nodes and depth 2"."""
    if isinstance(policy.rule, Table):
        kind = f"a table of {counted(len(policy.rule.keys), 'observation')}"
    else:
        kind = f"a tree of {counted(policy.rule.n_nodes, 'node')} and depth {policy.rule.depth}"
    return kind if policy.memory == 1 else f"{kind}, with {policy.memory} memory states"


def worth_words(policy: PolicyRecord) -> str:
    """Return a phrase such as "worth 0.5 in its worst variant"."""
    claim = policy.certificate
    value = number_words(claim.value)
    if claim.over == "regret":
        return f"with a regret of at most {value}"
    where = "on average" if claim.over == "mean" else "in its worst variant"
    if claim.confidence is None:
        return f"worth {value} {where}"
    return f"worth {_side(policy)} {value} {where}, with {percent(claim.confidence)} confidence"


def certificate_sentences(policy: PolicyRecord) -> list[str]:
    """Say what is claimed, and what is not."""
    is_proof = policy.certificate.confidence is None
    claims = _proof_sentences(policy) if is_proof else _sampled_sentences(policy)
    return [f"This is {kind_words(policy)}.", *claims]


def _sampled_sentences(policy: PolicyRecord) -> Iterator[str]:
    claim, objective = policy.certificate, outline(policy.objective)
    yield sampled_claim(claim, value_name(objective), _horizon_words(objective))
    if claim.ranges:
        yield f"The mean is over its family{_range_words(claim)}."
    for name, value in _conditions(claim):
        yield f"With that same confidence it also meets {name}, with the bound {value}."
    if claim.worst_variant:
        yield f"Its bound is weakest in {shortened(variant_words(claim.worst_variant), 300)}."
    yield "This is a statistical bound, and a better or smaller policy may exist."


def _proof_sentences(policy: PolicyRecord) -> Iterator[str]:
    proved = policy.certificate
    yield _value_sentence(policy)
    for name, value in _conditions(proved):
        yield f"It meets the side condition {name}, with the value {value}."
    if proved.worst_variant:
        worst = "Its regret is largest" if proved.over == "regret" else "It does worst"
        yield f"{worst} in {shortened(variant_words(proved.worst_variant), 300)}."
    figure = {"worst": "better worst case", "mean": "better mean", "regret": "lower regret"}
    bound = number_words(proved.bound)
    yield f"No policy of the requested kind has a {figure[proved.over]} than {bound}."
    yield _optimality_sentence(proved)
    if isinstance(policy.rule, Tree):
        claim = "It is proved" if proved.minimal else "It is not proved"
        yield f"{claim} that no smaller tree meets the same demand."
    yield f"Storm checked it again in {counted(len(proved.values), 'variant')}."
    if proved.audited is not None:
        share = _share_words(proved.audited)
        yield f"{share} of the model's branches were played in the real environment."


def _value_sentence(policy: PolicyRecord) -> str:
    proved, objective = policy.certificate, outline(policy.objective)
    scope = "On average over the variants" if proved.over == "mean" else "In every variant"
    subject = f"{scope} of its family{_range_words(proved)}, its {value_name(objective)}"
    value, how_long = number_words(proved.value), _horizon_words(objective)
    if proved.over == "regret":
        return (
            f"{subject}{how_long} is at most {value} from that of the oracle, which knows the "
            f"variant. That is its regret."
        )
    return f"{subject} is {_side(policy)} {value}{how_long}."


def _optimality_sentence(proved: Certificate) -> str:
    if not proved.optimal:
        return "It is not proved to be the best of its kind."
    if math.isclose(proved.value, proved.bound, rel_tol=2 * RELATIVE, abs_tol=1e-9):
        return "It is proved to be the best of its kind."
    if proved.ranges:
        return (
            "It is proved to be the best of its kind, up to any tolerance and the gap of a range."
        )
    return "It is proved to be within the requested tolerance of the best."


def _side(policy: PolicyRecord) -> str:
    return "at most" if outline(policy.objective).kind == "Cost" else "at least"


def _share_words(share: float) -> str:
    """Round down, so that only all of it reads as all."""
    if share in (0, 1):
        return "All" if share else "None"
    return percent(math.floor(1000 * share) / 1000) if share >= 0.001 else "Under 0.1%"


def value_name(objective: SavedObjective) -> str:
    """Return a phrase such as "expected cost"."""
    if objective.kind == "Reach":
        return "probability of reaching the goal"
    return f"expected {objective.kind.lower()}"


def tree_lines(
    tree: Tree,
    test_words: Callable[[int, int], str],
    leaf_words: Callable[[int, int], str],
    questions: Mapping[int, CategoryQuestion] | None = None,
) -> list[str]:
    """Write a tree as `if`, `elif` and `else`, one line for each test and each leaf.

    A node in `questions` is worded by that, and any other by its feature and its threshold.
    """
    lines = []
    waiting = [(0, 0, False)]
    while waiting:
        node, depth, is_else = waiting.pop()
        indent = _INDENT * depth
        if tree.feature[node] == LEAF:
            leaf = printable(leaf_words(int(tree.action[node]), int(tree.next_memory[node])))
            lines += [f"{indent}else:", f"{indent}{_INDENT}{leaf}"] if is_else else [indent + leaf]
            continue
        yes, no = tree.left[node], tree.right[node]
        if questions and (question := questions.get(node)):
            test = f"{question.feature} is {' | '.join(question.values)}"
            yes, no = (yes, no) if question.yes_is_left else (no, yes)
        else:
            test = test_words(int(tree.feature[node]), int(tree.threshold[node]))
        lines.append(f"{indent}{'elif' if is_else else 'if'} {printable(test)}:")
        waiting += [(no, depth, True), (yes, depth + 1, False)]
    return lines


def printable(text: str) -> str:
    """Spell out line breaks and control characters, so that a name stays on its line."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def shortened(text: str, width: int) -> str:
    """Cut out the middle: names that are alike often differ at their ends."""
    if len(text) <= width:
        return text
    head = (width - 3) * 2 // 3
    return f"{text[:head]}...{text[len(text) - (width - 3 - head) :]}"


def variant_words(params: Mapping[str, Any]) -> str:
    """Name a variant by its parameters, on one line. Of many flags, name those that are on."""
    flags = {name for name, value in params.items() if isinstance(value, bool | np.bool_)}
    flags = flags if len(flags) > _MOST_FLAGS_SPELT_OUT else set()
    words = [
        name if name in flags else f"{name}={_value_words(value)}"
        for name, value in params.items()
        if name not in flags or value
    ]
    if flags and not any(params[name] for name in flags):
        stems = {name.partition("_")[0] for name in flags}
        words.append(f"none {stems.pop()}" if len(stems) == 1 else "all flags off")
    return printable(", ".join(words)) or "the only variant"


def variant_labels(variants: Sequence[Mapping[str, Any]]) -> list[str]:
    """Name each variant by what sets it apart from the others. A long value gets a number."""
    labels: list[dict[str, Any]] = [{} for _ in variants]
    for name in dict.fromkeys(name for variant in variants for name in variant):
        words = [_value_words(variant.get(name, "")) for variant in variants]
        numbers = {text: number for number, text in enumerate(dict.fromkeys(words))}
        is_long = max(map(len, words)) > LONGEST_VALUE
        for label, variant, text in zip(labels, variants, words, strict=True):
            if name in variant and (len(numbers) > 1 or len(variants) == 1):
                label[name] = f"#{numbers[text]}" if is_long else variant[name]
    return [
        variant_words(label or variant) for label, variant in zip(labels, variants, strict=True)
    ]


def number_words(value: float) -> str:
    """Round to six digits."""
    return f"{value + 0.0:.6g}"


def counted(count: int, noun: str) -> str:
    """Return "1 node" or "2,000 nodes"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _value_words(value: Any) -> str:
    if isinstance(value, float):
        return number_words(value)
    if isinstance(value, list | tuple):
        if value and all(isinstance(item, str) for item in value):
            return "/".join(value)
        return f"({', '.join(map(_value_words, value))})"
    return str(value)


def _range_words(proved: Certificate) -> str:
    spans = [
        f"every {name} from {low:g} to {high:g}" for name, (low, high) in proved.ranges.items()
    ]
    return printable(f", with {' and '.join(spans)}") if spans else ""


def _conditions(proved: Certificate) -> Iterator[tuple[str, str]]:
    names = [*proved.conditions, *(f"number {n + 1}" for n in range(len(proved.constraints)))]
    return zip(map(printable, names), map(number_words, proved.constraints), strict=False)


def _horizon_words(objective: SavedObjective) -> str:
    discount = "" if objective.discount == 1 else f", with a discount of {objective.discount}"
    if isinstance(objective.horizon, int):
        return f" within {counted(objective.horizon, 'step')}{discount}"
    return discount if objective.horizon == "env" else f" with no time limit{discount}"


def _memory_name(policy: PolicyRecord) -> str:
    return "(memory state)" if "memory" in policy.interface.feature_names else "memory"


def _table_lines(policy: PolicyRecord, table: Table) -> list[str]:
    """Name each row by its features or, where those do not tell rows apart, by its observation."""
    rows = table.features.tolist()
    by_features = len(set(map(tuple, rows))) == len(rows)
    lines = []
    for row in sorted(range(len(rows)), key=rows.__getitem__):
        name = _row_words(policy, rows[row]) if by_features else _key_words(table.keys[row])
        for state, entry in enumerate(zip(table.action[row], table.next_memory[row], strict=True)):
            memory = f", {_memory_name(policy)}={state}" if policy.memory > 1 else ""
            lines.append(f"{name}{memory}: {leaf_words(policy, *entry)}")
    lines.append(f"otherwise: {policy.interface.action_names[table.fallback]}")
    return list(map(printable, lines))


def _row_words(policy: PolicyRecord, values: list[int]) -> str:
    """A real feature has no one value in a row, so it is given by the border above it."""
    interface, parts = policy.interface, []
    for at, (column, value) in enumerate(zip(interface.columns, values, strict=True)):
        if column.real and value and value == len(column.levels or ()):
            parts.append(f"{column.name}>{column.value_words(value - 1)}")
        else:
            parts.append(
                f"{column.name}{'<=' if column.real else '='}{interface.words_in_row(at, values)}"
            )
    return ", ".join(parts)


def _key_words(key: Key) -> str:
    return "observation " + " ".join(map(repr, key))
