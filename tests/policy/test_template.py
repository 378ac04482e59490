"""Reading templates: every printed tree reads back, and a mistake is shown at its line."""

import itertools

import numpy as np
import pytest

from smpmc_gym.model.tree import HOLE, Leaf, Split, Tree
from smpmc_gym.policy.features import Feature
from smpmc_gym.policy.interface import Interface
from smpmc_gym.policy.spaces import Numbers
from smpmc_gym.policy.template import read_template
from tests.policy import random_policies
from tests.policy.random_policies import discrete, follow, lake_interface, tree_policy

THINGS = ("floor", "wall", "key", "door", "goal")
ROOM = Interface(
    Numbers((2,), "int64", (0, -3), (4, 3)),
    discrete(3),
    ("turn", "go", "pick up"),
    (Feature("ahead", categories=THINGS), Feature("x", entry=1)),
)
PLACES = list(itertools.product(range(5), range(-3, 4)))


def read(test, interface=ROOM, **options):
    return read_template(f"if {test}:\n  1\nelse:\n  0", interface, **options)


def room(test, **options):
    return read_template(f"if {test}:\n  go\nelse:\n  turn", ROOM, **options).root


@pytest.mark.parametrize("seed", range(40))
def test_a_printed_tree_reads_back(seed):
    policy, rows = random_policies.random_case(seed)
    if not isinstance(policy.rule, Tree) or "" in policy.interface.action_names:
        return
    root, interface, memory = read_template(str(policy), policy.interface, policy.memory)
    again = tree_policy(root, interface, memory)
    assert [tuple(again._decide(row[0], row[2])) for row in rows] == [
        tuple(policy._decide(row[0], row[2])) for row in rows
    ]


@pytest.mark.parametrize(
    ("test", "holds", "nodes"),
    [
        ("ahead is key", lambda ahead, x: ahead == 2, 5),
        ("ahead is floor | wall", lambda ahead, x: ahead < 2, 3),
        ("ahead is wall|door", lambda ahead, x: ahead in (1, 3), 9),
        ("ahead is not goal", lambda ahead, x: ahead < 4, 3),
        ("ahead is floor (not wall | key | door | goal)", lambda ahead, x: ahead == 0, 3),
        ("ahead != key", lambda ahead, x: ahead != 2, 5),
        ("ahead <= key", lambda ahead, x: ahead <= 2, 3),
        ("x<-1", lambda ahead, x: x < -1, 3),
        ("x >= 0.5", lambda ahead, x: x >= 0.5, 3),
        ("x <= \N{MINUS SIGN}1.5", lambda ahead, x: x <= -1.5, 3),
        ("x\N{NO-BREAK SPACE}== 2", lambda ahead, x: x == 2, 5),
        ("x is -1 | 0", lambda ahead, x: x in (-1, 0), 5),
    ],
)
def test_a_test_means_what_it_says(test, holds, nodes):
    root = room(test)
    assert [follow(root, place)[0] for place in PLACES] == [holds(*place) for place in PLACES]
    assert Tree.of(root).n_nodes == nodes


def test_a_value_that_never_comes_takes_no_node_unless_it_is_named():
    seen = [np.array([ahead, 0]) for ahead in (0, 2)]
    assert room("ahead is key", observations=seen) == Split(0, 0, Leaf(0), Leaf(1))
    assert [follow(room("ahead is wall", observations=seen), [a])[0] for a in range(3)] == [0, 1, 0]


def test_a_chain_of_values_does_not_repeat_its_tests():
    text = "if ahead is key:\n go\nelif ahead is door:\n ?\nelif ahead is wall:\n turn\nelse:\n go"
    assert Tree.of(read_template(text, ROOM).root).n_nodes == 9


@pytest.mark.parametrize("relation", ["<=", "<", ">", ">="])
def test_a_float_is_tested_just_where_it_is_written(relation):
    column = Feature("v", levels=(-1.0, 1.0))
    plain = Interface(Numbers((1,), "float32", (-9,), (9,)), discrete(2), ("0", "1"), (column,))
    root, interface, _ = read(f"v {relation} 0.1", plain)
    policy, at = tree_policy(root, interface), np.float32(0.1)
    values = np.array([[-2], [np.nextafter(at, -at)], [at], [np.nextafter(at, 9 * at)]], np.float32)
    expected = {"<=": [1, 1, 1, 0], "<": [1, 1, 0, 0], ">": [0, 0, 0, 1], ">=": [0, 0, 1, 1]}
    assert list(map(policy, values)) == expected[relation]


def test_layout_and_comments_do_not_matter():
    text = "\ufeff\r\n\t# a\r\n\tif  row<=1 :  # b\r\n\t\t?  # c\r\n\r\n\telse :\r\n\t  UP \r\n"
    assert read_template(text, lake_interface()).root == Split(0, 1, HOLE, Leaf(3))


def test_the_text_may_name_memory_states():
    root, _, memory = read_template("if memory <= 0:\n ?\nelse:\n UP, memory = 2", lake_interface())
    assert (root, memory) == (Split(2, 0, HOLE, Leaf(3, 2)), 3)
    with pytest.raises(ValueError, match="last memory state is 1"):
        read_template("UP, memory = 2", lake_interface(), memory=2)


@pytest.mark.parametrize(
    ("text", "line", "words"),
    [
        ("if ahaed is key:\n go\nelse:\n ?", 1, "Did you mean 'ahead'? The features are ahead, x."),
        ("if ahead is ball:\n go\nelse:\n ?", 1, "The values are floor, wall, key, door, goal."),
        ("if x <= 0:\n go\nelse:\n\n Turn", 5, "The actions are turn, go, pick up."),
        ("if x <= 0:\n go", 1, "no `else:`"),
        ("if x <= 0\n go\nelse:\n ?", 1, "colon"),
        ("if x <= 0:\ngo\nelse:\n ?", 1, "nothing is indented"),
        ("if x <= 0:\n go\n turn\nelse:\n ?", 3, "a second"),
        ("else:\n go", 1, "no `if`"),
        ("go\nturn", 2, "has ended"),
        ("if x <= 0 and ahead is key:\n go\nelse:\n ?", 1, "one feature"),
        ("if x <= 1,5:\n go\nelse:\n ?", 1, "with a number"),
        ("if x <= 1e99:\n go\nelse:\n ?", 1, "beyond"),
        ("if x:\n go\nelse:\n ?", 1, "reads like"),
        ("__import__('os').abort()", 1, "no action"),
        ("if x <= 0:\n go\n" + "elif x <= 1:\n go\n" * 300 + "else:\n go", 401, "at most 200"),
    ],
)
def test_a_mistake_names_its_line(text, line, words):
    with pytest.raises(ValueError, match=f"^Line {line} of the template") as error:
        read_template(text, ROOM)
    assert words in str(error.value)


def test_a_tree_that_doubles_at_each_test_is_refused():
    columns = tuple(Feature(f"f{n}") for n in range(40))
    wide = Interface(discrete(9), discrete(2), ("0", "1"), columns)
    text = "".join(f"{'el' * bool(n)}if f{n} == 3:\n 0\n" for n in range(40)) + "else:\n 1"
    with pytest.raises(ValueError, match="grows too large"):
        read_template(text, wide)
