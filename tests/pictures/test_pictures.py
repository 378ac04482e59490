import io
import itertools
import os
import random
import re
import shutil
import subprocess
import sys
from dataclasses import replace
from html import escape

import pytest

import smpmc_gym as sg
from smpmc_gym.export import declared_interface
from smpmc_gym.model.tree import Leaf, Split
from smpmc_gym.policy.features import Feature
from tests.evaluation.oracles import TMaze, t_maze_policy
from tests.policy.random_policies import (
    HOSTILE,
    certificate,
    lake_interface,
    random_case,
    random_tree,
    tree_policy,
)

pytest.importorskip("matplotlib")
Image = pytest.importorskip("PIL.Image")

BROWSER = next(
    filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None
)
DOWN_THEN_RIGHT = Split(0, 2, Leaf(1), Leaf(2))


def lake_tree(n_nodes):
    return tree_policy(random_tree(random.Random(0), n_nodes, [range(3), range(3), [0]], 4, 1))


def assert_legible(figure):
    """No text overlaps another, or leaves the figure."""
    figure.draw_without_rendering()
    texts = [*figure.texts]
    for axes in figure.axes:
        texts += axes.texts
        if axes.axison:
            texts += [axes.xaxis.label, axes.yaxis.label]
            low, high = sorted(axes.get_ylim())
            texts += [t for t in axes.get_yticklabels() if low <= t.get_position()[1] <= high]
        texts += axes.get_legend().texts if axes.get_legend() else []
    boxes = [text.get_window_extent() for text in texts if text.get_text()]
    assert all(figure.bbox.contains(*corner) for box in boxes for corner in box.corners())
    assert not any(first.overlaps(second) for first, second in itertools.combinations(boxes, 2))


@pytest.fixture(scope="module")
def hostile():
    """A policy, a family and a comparison in which every name tries to be more than text."""
    columns = (Feature(HOSTILE[1], divisor=4), Feature(HOSTILE[5], modulus=4))
    interface = replace(lake_interface(), action_names=HOSTILE[:4], columns=columns)
    proved = certificate(variant={"name": HOSTILE[1]})
    policy = tree_policy(
        Split(0, 2, Split(1, 1, Leaf(1), Leaf(3)), Leaf(2)), interface, proved=proved
    )
    lake = sg.EnvFamily("FrozenLake-v1")[0]
    family = sg.EnvFamily(lambda name: lake.make(), vary={"name": [*HOSTILE, "long " * 50]})
    agents = {HOSTILE[1]: policy, HOSTILE[5]: policy, "_underscore": policy}
    with pytest.warns(UserWarning, match="variant"):
        return policy, family, sg.compare(family, methods=["random"], agents=agents)


@pytest.mark.parametrize("n_nodes", [1, 3, 101])
def test_a_tree_has_a_box_for_each_node_that_holds_its_text(n_nodes):
    figure = sg.plot_tree(lake_tree(n_nodes))
    assert_legible(figure)
    boxes = [patch.get_window_extent() for patch in figure.axes[0].patches]
    assert len(boxes) == n_nodes
    assert not any(first.overlaps(second) for first, second in itertools.combinations(boxes, 2))
    for box, text in zip(boxes, figure.axes[0].texts, strict=False):
        assert all(box.contains(*corner) for corner in text.get_window_extent().corners())


def test_a_test_of_a_category_asks_for_the_shorter_side_of_what_is_left():
    things = tuple("abcdefghijklmnop")
    interface = replace(lake_interface(), columns=(Feature("ahead", categories=things),))
    root = Split(0, 14, Split(0, 6, Leaf(0), Split(0, 8, Leaf(1), Leaf(2))), Leaf(3))
    texts = [t.get_text() for t in sg.plot_tree(tree_policy(root, interface)).axes[0].texts]
    tests = [" ".join(text.split()) for text in texts if "ahead" in text]
    assert tests == ["ahead is p", "ahead is a, b, c, d or 3 more", "ahead is h or i"]
    assert texts[7:] == ["no", "yes", "yes", "no", "yes", "no"]


@pytest.mark.parametrize(
    ("index", "title"), [(0, "none blocked"), (2, "blocked_1_18"), (-1, "blocked=20 of 20")]
)
def test_a_title_names_what_sets_its_variant_apart(index, title):
    family = sg.gridworld_family(["S" + "." * 18 + "G", "?" * 20])
    policy = tree_policy(Leaf(2), declared_interface(family))
    assert sg.plot_grid(policy, family[index]).get_suptitle().splitlines()[1] == title


def test_rows_of_values_leave_out_what_all_variants_share():
    maps = [["S" + "F" * 50 + end] for end in "GH"]
    family = sg.EnvFamily("FrozenLake-v1", vary={"desc": maps, "is_slippery": [False]})
    axes = sg.plot_values(sg.evaluate(lambda _: 2, family, episodes=1)).axes[0]
    assert [label.get_text() for label in axes.get_yticklabels()] == ["desc=#0", "desc=#1"]


def arrows_of(figure):
    """Read each arrow as its cell and the way from its middle to its tip."""
    arrows = {}
    for patch in figure.axes[0].patches:
        tip, middle = patch.get_xy()[0], patch.get_xy().mean(axis=0)
        column, row = middle.round()
        arrows[row, column] = tuple((4 * (tip - (column, row))).round())
    return arrows


def test_arrows_show_the_action_of_each_open_cell(lakes):
    figure = sg.plot_grid(tree_policy(DOWN_THEN_RIGHT), lakes)
    cells = {divmod(cell, 4) for cell in set(range(16)) - {5, 7, 11, 12, 15}}
    assert arrows_of(figure) == {cell: (1, 0) if cell[0] == 3 else (0, 1) for cell in cells}
    assert "success_rate=0.5" in figure.get_suptitle()
    assert_legible(figure)


def test_with_local_sensors_arrows_show_the_way_taken():
    family = sg.gridworld_family(["S.", "#G"], sensors="neighbors")
    policy = sg.synthesize(family, max_nodes=3)
    assert arrows_of(sg.plot_grid(policy, family)) == {(0, 0): (1, 0), (0, 1): (0, 1)}


def test_in_a_minigrid_arrows_follow_the_agents_heading():
    pytest.importorskip("minigrid")
    family = sg.EnvFamily("MiniGrid-Empty-5x5-v0")
    policy = sg.synthesize(family, threshold=0.95, max_nodes=3)
    way = {(1, 1): (1, 0), (1, 2): (1, 0), (1, 3): (0, 1), (2, 3): (0, 1)}
    figure, env = sg.plot_grid(policy, family), family[0].make()
    assert arrows_of(figure) == way
    env.reset(seed=0)
    assert (figure.axes[0].images[0].get_array() == env.unwrapped.get_frame(False, 48)).all()
    assert sg.animate(policy, family).steps == 5


def test_an_animation_has_a_frame_for_each_step(tmp_path):
    family = sg.EnvFamily(
        "FrozenLake-v1", desc=["SFFF"] + ["FFFF"] * 2 + ["FFFG"], is_slippery=False
    )
    animation = sg.animate(tree_policy(DOWN_THEN_RIGHT), family, tmp_path / "episode.gif")
    assert (tmp_path / "episode.gif").read_bytes() == animation.gif
    assert Image.open(io.BytesIO(animation.gif)).n_frames == 7
    assert sg.animate(tree_policy(Leaf(0)), family, max_steps=3).steps == 3


def test_proved_sizes_are_marked_apart():
    def tree(value, **flags):
        return tree_policy(Leaf(0), proved=certificate(value, **flags))

    figure = sg.plot_sizes({5: tree(0.4, optimal=False, bound=0.6), 1: tree(0.1), 3: tree(0.3)})
    points = {line.get_label(): line.get_xydata().tolist() for line in figure.axes[0].lines}
    assert points["proved best"] == [[1, 0.1], [3, 0.3]]
    assert (points["best found"], points["bound"]) == ([[5, 0.4]], [[5, 0.6]])
    assert_legible(figure)


@pytest.mark.parametrize("count", [3, 30])
def test_every_variants_value_is_drawn(count):
    family = sg.EnvFamily("CliffWalking-v1", vary={"max_episode_steps": range(1, count + 1)})
    figure = sg.plot_values(sg.evaluate(lambda _: 0, family, episodes=2))
    line = figure.axes[0].lines[0]
    assert set(line.get_xdata() if count == 3 else line.get_ydata()) == set(range(-count, 0))
    assert_legible(figure)


def test_names_stay_text_in_pictures(hostile):
    policy, family, comparison = hostile
    figures = sg.plot_tree(policy), sg.plot_grid(policy, family), sg.plot_values(comparison)
    for figure in figures:
        assert_legible(figure)
        assert figure._repr_png_().startswith(b"\x89PNG")
    names = [text.get_text() for text in figures[2].axes[0].get_legend().texts]
    assert names[1:] == [HOSTILE[5], "_underscore", "random"]


@pytest.mark.skipif(BROWSER is None, reason="needs Chromium")
def test_the_page_opens_in_a_browser_with_no_network(hostile, tmp_path):
    hostile[2].to_html(page := tmp_path / "page.html")
    source = page.read_text()
    assert set(re.findall(r'(?:src|href)="(\w+)', source)) == {"data"}
    # The page runs no script, so one around it reports on what the browser made of it.
    probe = """const page = this.contentDocument; document.body.innerText = JSON.stringify([
        page.title, page.scripts.length, [...page.images].filter(i => i.naturalWidth).length,
        page.querySelectorAll('tbody tr').length, page.body.scrollWidth <= 900])"""
    frame = f'<iframe src="page.html" width="900" onload="{escape(probe)}"></iframe>'
    (tmp_path / "frame.html").write_text(frame)
    options = ["--headless", "--disable-gpu", "--allow-file-access-from-files"]
    options += ["--no-sandbox"] if os.geteuid() == 0 else []
    options += ["--host-resolver-rules=MAP * ~NOTFOUND", "--disable-background-networking"]
    options += [f"--user-data-dir={tmp_path / 'profile'}", "--dump-dom"]
    address = (tmp_path / "frame.html").as_uri()
    shown = subprocess.run([BROWSER, *options, address], capture_output=True, text=True, timeout=90)
    assert '["Policy report",0,4,4,true]' in shown.stdout
    assert "It is proved to be the best of its kind." in source


def test_a_page_leaves_out_what_cannot_be_drawn(tmp_path):
    sg.write_html(tmp_path / "page.html", t_maze_policy(), TMaze)
    assert re.findall(r'alt="(.*?)"', (tmp_path / "page.html").read_text()) == ["The tree"]


@pytest.mark.parametrize(
    ("draw", "error", "message"),
    [
        (lambda: sg.plot_tree(random_case(1).policy), ValueError, "draws trees"),
        (lambda: sg.plot_tree("policy.json"), TypeError, "synthesize or load"),
        (lambda: sg.plot_tree(lake_tree(1), "tree.txt"), ValueError, r"\.png"),
        (lambda: sg.plot_grid(t_maze_policy(), TMaze), ValueError, "needs a grid"),
        (lambda: sg.animate(t_maze_policy(), TMaze), ValueError, "rgb_array"),
        (lambda: sg.plot_values(lake_tree(1)), TypeError, "compare, verify or evaluate"),
        (lambda: sg.plot_sizes({}), ValueError, "sizes="),
    ],
)
def test_wrong_arguments_are_named(draw, error, message):
    with pytest.raises(error, match=message):
        draw()


def test_a_missing_extra_is_named_before_any_work(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    monkeypatch.setitem(sys.modules, "stable_baselines3", None)
    with pytest.raises(ImportError, match=r"smpmc-gym\[plot\]"):
        sg.plot_tree(lake_tree(1))
    with pytest.raises(ImportError, match=r"smpmc-gym\[rl\]"):
        sg.compare("CartPole-v1", methods=["ppo"])
