"""MiniGrid subclasses that use more of MiniGrid than its own levels do."""

import numpy as np
import pytest

import smpmc_gym as sg
from tests.export.solving import exported_value

pytest.importorskip("minigrid")

from minigrid.core.world_object import Ball, Door, Floor, Goal, Key

from tests.export.adapters.halls import Hall, hall

ARRIVES = sg.Reach(lambda step: step.terminated)


def chance_to_arrive(kind):
    return sg.verify(lambda _: 2, sg.EnvFamily(kind, width=5, max_steps=1), ARRIVES).value


def test_a_mask_reads_the_door_that_is_in_the_grid():
    def lay_out(env):
        env.door = Door("red")
        return {2: env.door, 3: Ball(), 4: Goal()}

    masks = lambda env: np.array([True, True, True, env.door.is_open, False, True, False])  # noqa: E731
    family = sg.EnvFamily(hall(lay_out, action_masks=masks), mask_actions=True)
    assert sg.synthesize(family, tree=False).certificate.value == pytest.approx(1 - 0.9 * 5 / 9)


def test_a_reject_fn_is_asked_on_every_try():
    def lay_out(env):
        env.place_obj(Goal(), reject_fn=lambda env, cell: cell[0] == 2 and env._rand_bool())

    assert chance_to_arrive(hall(lay_out)) == pytest.approx(1 / 3)


def test_a_reject_fn_may_count_its_tries():
    def lay_out(env):
        env.is_first = True

        def reject(env, cell):
            rejects, env.is_first = env.is_first, False
            return rejects

        env.place_obj(Goal(), reject_fn=reject)

    assert chance_to_arrive(hall(lay_out)) == pytest.approx(1 / 2)


def test_an_uneven_generator_is_kept():
    def uneven(env, low, high):
        return 1 if high == 3 else env.np_random.choice([2, 3], p=[0.1, 0.9])

    kind = hall(lambda env: env.place_obj(Goal()) and None, _rand_int=uneven)
    assert chance_to_arrive(kind) == pytest.approx(0.1)


def test_a_loop_that_changes_only_the_grid_is_not_closed():
    def lay_out(env):
        while env.grid.get(2, 1) is None or env.grid.get(2, 1).type != "goal":
            if env.np_random.random() < 0.5:
                env.grid.set(2, 1, Floor() if env.grid.get(2, 1) is None else Goal())
            elif env.np_random.random() < 0.5:
                break

    assert chance_to_arrive(hall(lay_out)) == pytest.approx((2 / 3) ** 2)


def test_a_grid_from_the_constructor_is_not_shared_by_the_layouts():
    class Kept(Hall):
        def _gen_grid(self, width, height):
            self.grid.wall_rect(0, 0, width, height)
            self.grid.grid[width + 1 : 2 * width - 1] = [None] * (width - 2)
            self.put_obj(Goal(), self._rand_int(2, 4), 1)
            self.agent_pos, self.agent_dir = (1, 1), 0

    assert chance_to_arrive(Kept) == pytest.approx(1 / 2)


def test_an_episode_ends_by_the_type_of_a_cell():
    def lay_out(env):
        (mat := Floor()).type = "goal"
        return {3: mat}

    assert exported_value(hall(lay_out)) == pytest.approx(0.8)


def test_one_door_in_two_cells_opens_in_both():
    def lay_out(env):
        return dict.fromkeys((2, 3), Door("red")) | {4: Goal()}

    assert exported_value(hall(lay_out)) == pytest.approx(1 - 0.9 * 4 / 9)


def test_two_doors_that_are_alike_open_one_by_one():
    kind = hall(lambda _: {2: Door("red"), 3: Door("red"), 4: Goal()})
    assert exported_value(kind) == pytest.approx(1 - 0.9 * 5 / 9)


def test_an_override_of_any_method_that_step_reaches_counts():
    kind = hall(lambda _: {3: Goal()}, dir_vec=property(lambda _: np.array([2, 0])))
    family = sg.EnvFamily(kind, see_through_walls=True, max_steps=1)
    assert exported_value(family, ARRIVES) == 1


def test_a_method_that_reset_replaces_counts():
    def lay_out(env):
        env._reward = lambda: 7
        return {2: Goal()}

    assert exported_value(hall(lay_out)) == 7


def test_a_patch_of_minigrid_itself_counts(monkeypatch):
    monkeypatch.setattr(Key, "toggle", lambda _, env, at: env.grid.set(*at, Goal()), raising=False)
    assert exported_value(hall(lambda _: {2: Key()})) == pytest.approx(0.8)


def test_time_that_runs_out_among_the_layouts_names_seeds():
    with pytest.raises(sg.Undecided, match=r"draws a layout, seeds= in EnvFamily"):
        sg.synthesize("MiniGrid-DoorKey-16x16-v0", time_limit=0.5)
