"""Pictures of robots: where they go, in metres and by stage, and their worst episode again."""

import io
import random

import gymnasium as gym
import numpy as np
import pytest
from PIL import Image

import smpmc_gym as sg
from smpmc_gym.export import declared_interface
from smpmc_gym.model.tree import Leaf, Split
from tests.pictures.test_pictures import assert_legible
from tests.policy.random_policies import tree_policy

pytest.importorskip("matplotlib")

LEFT, DOWN, RIGHT, UP = range(4)


def spots(axes, name):
    """Return where markers stand, in the units of the axes."""
    lines = [line for line in axes.lines if line.get_label() == name]
    shown = [(line.get_transform() - axes.transData).transform(line.get_xydata()) for line in lines]
    return [tuple(point) for points in shown for point in points.round(6).tolist()]


def always(action, family):
    return tree_policy(Leaf(action), declared_interface(family))


@pytest.mark.parametrize(("sensors", "cell"), [("position", 0.1), ("pose", 1.0)])
def test_a_ros_map_is_drawn_in_metres(tmp_path, sensors, cell):
    Image.fromarray(np.full((20, 60), 254, np.uint8)).save(tmp_path / "hall.pgm")
    (tmp_path / "hall.yaml").write_text(
        "image: hall.pgm\nresolution: 0.1\norigin: [-2, 5, 0]\nnegate: 0\n"
        "occupied_thresh: 0.65\nfree_thresh: 0.2\n"
    )
    options = {"sensors": sensors, "contact": "fails"}
    family = sg.gridworld_family(tmp_path / "hall.yaml", cell, (-1, 6), (3, 5), **options)
    figure = sg.plot_grid(always(UP, family), family)
    (axes,) = figure.axes
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("x (m)", "y (m)")
    assert [*axes.get_xlim(), *axes.get_ylim()] == pytest.approx([-2, 4, 5, 7], abs=0.02)
    assert spots(axes, "start") == [(-1 + cell / 2, 6 + cell / 2)]
    assert spots(axes, "failure") == [(-1 + cell / 2, 7 - cell / 2)]
    assert_legible(figure)


def test_only_the_cells_that_episodes_come_to_are_shaded():
    family = sg.gridworld_family(".S.G\n....")
    shade = sg.plot_grid(always(RIGHT, family), family).axes[0].images[1].get_array()
    assert (shade[..., 3] > 0).tolist() == [[False, True, True, True], [False] * 4]


def test_a_robot_that_never_arrives_is_said_not_to():
    family = sg.gridworld_family("S.G")
    assert "100 had not ended after 200" in sg.plot_grid(always(UP, family), family).get_suptitle()


def test_each_stage_of_a_mission_has_a_panel():
    ends = [lambda step, col=col: step.features["col"] == col for col in (0, 3)]
    family = sg.gridworld_family(".S..", mission=sg.Mission.in_order(*ends))
    policy = tree_policy(Split(2, 0, Leaf(LEFT), Leaf(RIGHT)), declared_interface(family))
    figure = sg.plot_grid(policy, family)
    assert [axes.get_title("left") for axes in figure.axes] == ["stage 0", "stage 1"]
    assert [spots(axes, "start") for axes in figure.axes] == [[(1, 0)], [(0, 0)]]
    assert [spots(axes, "stage done") for axes in figure.axes] == [[(0, 0)], [(3, 0)]]
    assert_legible(figure)
    assert sg.animate(policy, family).steps == 4


class Queue(gym.Env):
    """Each step costs 1, and ends the episode by a chance that comes from `source`."""

    metadata = {"render_modes": ["rgb_array"]}  # noqa: RUF012

    def __init__(self, source):
        self.observation_space, self.action_space = gym.spaces.Discrete(1), gym.spaces.Discrete(1)
        self.source, self.own = source, random.Random()

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return 0, {}

    def step(self, action):
        sources = {"np_random": self.np_random, "own": self.own, "global": np.random}
        return 0, -1, sources[self.source].random() < 0.3, False, {}

    def render(self):
        return np.zeros((4, 4, 3), np.uint8)


@pytest.mark.parametrize("source", ["np_random", "own", "global"])
@pytest.mark.parametrize("objective", [sg.Return(), sg.Cost(lambda step: 1)])
def test_the_worst_episode_can_be_played_again(source, objective):
    lengths, family = [], sg.EnvFamily(Queue, source=source)

    class Counter:
        def reset(self):
            lengths.append(0)

        def __call__(self, observation):
            lengths[-1] += 1
            return 0

    seed = sg.evaluate(Counter(), family, objective, episodes=300).worst.worst_seed
    assert sg.animate(always(0, family), family, seed=seed).steps == max(lengths)
    if source == "np_random":
        env = family[0].make()
        env.reset(seed=seed)
        assert [env.step(0)[2] for _ in range(max(lengths))].index(True) == max(lengths) - 1


def test_the_variant_of_an_estimate_can_be_filmed():
    family = sg.gridworld_family("S?G", contact="fails")
    policy = always(RIGHT, family)
    estimates = sg.evaluate(policy, family, episodes=1)
    assert [sg.animate(policy, family, variant=e.variant).steps for e in estimates] == [2, 1]
    with pytest.raises(ValueError, match="no variant"):
        sg.animate(policy, family, variant={"slip": 0.5})


def test_a_building_is_filmed_at_a_size_that_fits():
    family = sg.gridworld_family(np.zeros((90, 200)), start=(0, 0), goal=(0, 2))
    film = Image.open(io.BytesIO(sg.animate(always(RIGHT, family), family).gif))
    assert film.n_frames == 3 and 360 <= film.width <= 720
