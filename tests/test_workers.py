"""One process, a pool and a Dask cluster give the same answers."""

import multiprocessing
import os
import signal
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from distributed import Client, LocalCluster

import smpmc_gym as sg
from smpmc_gym._deadline import Deadline
from smpmc_gym._workers import Shared, Workers, open_workers
from smpmc_gym.export.standins.parameter import MustList
from tests.lakes import random_maps, three_maps, three_rates, worst_values


@pytest.fixture(scope="module")
def client():
    settings = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **settings) as cluster, Client(cluster) as client:
        yield client


def answer(family, **arguments):
    try:
        policy = sg.synthesize(family, time_limit=200, **arguments)
    except sg.Infeasible:
        return "unsat"
    proved = policy.certificate
    return pytest.approx(proved.value), policy.n_nodes, proved.optimal, proved.minimal


def tasks_by_worker(client):
    return client.run(lambda dask_worker: dask_worker.state.executed_count)


@pytest.mark.parametrize("seed", range(4))
def test_random_problems_get_the_same_answer_everywhere(client, seed):
    vary = {"desc": random_maps(np.random.default_rng(seed), 3, 3), "success_rate": [0.6, 0.9]}
    family = sg.EnvFamily("FrozenLake-v1", vary=vary)
    question = [{"max_nodes": 7}, {"tree": False}, {"threshold": 0.999}, {"max_depth": 2}][seed]
    alone = answer(family, **question)
    assert repr(alone) == repr(answer(family, **question, workers=2))
    assert repr(alone) == repr(answer(family, **question, executor=client))


def test_300_lakes_are_proved_optimal_everywhere_and_both_workers_take_part(client):
    maps = [["SFFF", *rows[1:3], "FFFG"] for rows in random_maps(np.random.default_rng(0), 200, 4)]
    maps = [
        rows
        for rows in map(list, dict.fromkeys(map(tuple, maps)))
        if rows[1][3] + rows[2][3] == "FF"
    ]
    vary = {"desc": maps[:20], "success_rate": np.linspace(0.5, 0.9, 15)}
    family = sg.EnvFamily("FrozenLake-v1", vary=vary)
    pooled = sg.synthesize(family, max_nodes=7, workers=2, time_limit=200)
    value = worst_values(family, [[pooled(cell) for cell in range(16)]])[0]
    expected = (value, pooled.n_nodes, True, True)
    assert (len(family), pooled.certificate.value) == (300, pytest.approx(value))
    assert answer(family, max_nodes=7) == expected
    before = tasks_by_worker(client)
    assert answer(family, max_nodes=7, executor=client.get_executor()) == expected
    assert [count > before[name] for name, count in tasks_by_worker(client).items()] == [True, True]


def test_a_family_of_lambdas_is_exported_and_rolled_out_on_a_cluster(client):
    lake = three_rates()[0]
    family = sg.EnvFamily(
        lambda rate: type(lake.make().unwrapped)(success_rate=rate), vary={"rate": [0.5, 1]}
    )
    objective = sg.Reach(lambda step: step.reward > 0, horizon=20)
    policy = sg.synthesize(family, objective, max_nodes=5, executor=client)
    assert answer(family, objective=objective, max_nodes=5)[0] == policy.certificate.value
    here, there = (
        sg.evaluate(policy, family, episodes=50, seed=0, executor=e) for e in (None, client)
    )
    assert here.worst.mean == there.worst.mean


@pytest.mark.parametrize("kind", ["own pool", "user's pool", "dask"])
def test_the_answer_is_right_though_a_worker_is_killed_in_the_search(kind, client, monkeypatch):
    family, next_result, results = three_maps(), Workers.next_result, []
    sg.synthesize(family, max_nodes=1)
    others = {child.pid for child in multiprocessing.active_children()}

    def victim():
        if kind == "dask":
            return min(client.run(os.getpid).values())
        return min({child.pid for child in multiprocessing.active_children()} - others)

    def killing(workers, deadline):
        results.append(next_result(workers, deadline))
        if len(results) == 6:
            os.kill(victim(), signal.SIGKILL)
        return results[-1]

    monkeypatch.setattr(Workers, "next_result", killing)
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        executor = {"own pool": None, "user's pool": pool, "dask": client}[kind]
        found = answer(family, max_nodes=9, workers=2, executor=executor)
    assert found == (0.251985821, 9, True, True)
    assert len(results) > 10
    client.wait_for_workers(2)


def test_our_pool_is_gone_afterwards_and_a_users_executor_stays_open():
    family, before = three_rates(), set(multiprocessing.active_children())
    sg.synthesize(family, max_nodes=3, workers=2)
    assert set(multiprocessing.active_children()) <= before
    with ThreadPoolExecutor(2) as executor:
        sg.synthesize(family, max_nodes=3, executor=executor)
        assert executor.submit(abs, -1).result() == 1


def test_a_shared_value_is_not_sent_with_every_task(monkeypatch):
    sent = []
    monkeypatch.setattr(
        Shared, "payload", property(lambda _, get=Shared.payload.func: sent.append(1) or get(_))
    )
    with open_workers(2, None) as workers:
        assert workers.map(pow, 2, range(100), Deadline()) == [2**n for n in range(100)]
    assert len(sent) < 20


def test_a_tasks_own_error_reaches_the_caller():
    with open_workers(2, None) as workers, pytest.raises(ZeroDivisionError):
        workers.map(divmod, 1, [1, 0], Deadline())


def test_a_stop_of_export_comes_back_from_the_worker():
    def ask_for_listing(_, parameter):
        raise MustList([parameter, os.getpid()])

    with open_workers(2, None) as workers, pytest.raises(MustList) as raised:
        workers.map(ask_for_listing, None, [0], Deadline())
    assert 0 in raised.value.parameters
    assert os.getpid() not in raised.value.parameters
