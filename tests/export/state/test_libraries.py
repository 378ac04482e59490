"""Other libraries' objects and large tables: left alone where read, never missed where changed."""

import array
import pickle
from collections import defaultdict

import numpy as np
import pytest

from smpmc_gym import EnvFamily, ExportError
from smpmc_gym.envs import kinds, places
from smpmc_gym.export import check_export
from tests.export.solving import exported_value
from tests.export.toys import toy

pd = pytest.importorskip("pandas")
nx = pytest.importorskip("networkx")
sparse = pytest.importorskip("scipy.sparse")

PAY = [1.0, 2.0, 4.0, 8.0]


def reader(held, read):
    """Walk or wait for three steps, and be paid by a table. The best is 2 + 4 + 8."""

    def move(env, action):
        env.at += action
        return env.at, float(read(env.held, env.at)), False

    return toy(move, limit=3, held=held)


def road():
    graph = nx.path_graph(300)
    nx.set_edge_attributes(graph, 1.0, "weight")
    nx.set_node_attributes(graph, dict(enumerate(PAY)), "pay")
    return graph


def table(rows=4):
    return pd.DataFrame({"pay": np.resize(PAY, rows), "name": np.resize(list("abcd"), rows)})


READ = {
    "series": (lambda: pd.Series(PAY, [5, 7, 9, 11]), lambda s, at: s[5 + 2 * at]),
    "loc": (table, lambda t, at: t.loc[at, "pay"]),
    "by a string": (lambda: table().set_index("name"), lambda t, at: t.at["abcd"[at], "pay"]),
    "filtered": (table, lambda t, at: t[t.index == at].pay.sum()),
    "large frame": (lambda: table(10_000), lambda t, at: t["pay"].iloc[at]),
    "two levels": (
        lambda: pd.Series(PAY, pd.MultiIndex.from_product([[0, 1], [0, 1]])),
        lambda s, at: s[divmod(at, 2)],
    ),
    "indexer": (lambda: table().loc, lambda loc, at: loc[at, "pay"]),
    "in a tuple": (lambda: (table(),), lambda t, at: t[0].pay[at]),
    "csr": (lambda: sparse.csr_array(np.diag(PAY)), lambda m, at: m[at, at]),
    "lil": (lambda: sparse.lil_array(np.diag(PAY)), lambda m, at: m[at, at]),
    "dok": (lambda: sparse.dok_array(np.diag(PAY)), lambda m, at: m[at, at]),
    "graph": (road, lambda g, at: g.nodes[at]["pay"] * g.edges[at, at + 1]["weight"]),
    "paths": (road, lambda g, at: 2 ** nx.shortest_path_length(g, 0, at)),
    "unpickled": (lambda: pickle.loads(pickle.dumps(np.resize(PAY, 9_000))), lambda a, at: a[at]),
    "masked": (lambda: np.ma.array([*PAY, 0], mask=[0, 0, 0, 0, 1]), lambda a, at: a[at]),
}


@pytest.mark.parametrize("name", READ)
def test_what_a_step_only_reads(name):
    make, read = READ[name]
    assert exported_value(reader(make(), read)) == 14


@pytest.mark.parametrize("name", ["series", "dok", "graph"])
def test_an_instance_that_holds_one(name):
    make, read = READ[name]
    assert exported_value(reader(make(), read)()) == 14


def test_a_shared_object_of_compiled_code_that_is_only_read():
    tree = pytest.importorskip("scipy.spatial").cKDTree(np.arange(4.0)[:, None])
    make = reader((tree, [tree]), lambda held, at: 2 ** tree.query([at + 0.1])[1])
    assert exported_value(make) == 14


def test_a_distribution_draws_by_its_law():
    law = pytest.importorskip("scipy.stats").binom(3, 0.25)
    make = toy(lambda env, _: (0, law.rvs(random_state=env.np_random) + law.pmf(3), True))
    assert exported_value(make) == pytest.approx(0.75 + 0.25**3)


def test_a_distribution_that_reset_makes():
    stats = pytest.importorskip("scipy.stats")
    start = lambda env: setattr(env, "law", stats.bernoulli(0.25))  # noqa: E731
    assert exported_value(toy(lambda env, _: (0, env.law.rvs(), True), start=start)) == 0.25


def set_entry(t, n):
    t.loc[1, "pay"] = n


def set_edge(graph, n):
    graph.edges[1, 2]["weight"] = n


def set_mask(masked, n):
    masked.mask[:] = np.arange(4) < n


def view_of_bytes():
    memory = bytearray(1)
    return memory, np.frombuffer(memory, np.uint8)


CHANGED = {
    "entry": (table, lambda t: t.pay[1], set_entry),
    "entry of a large frame": (lambda: table(10_000), lambda t: t.pay[1], set_entry),
    "column": (table, lambda t: t.pay[1], lambda t, n: t.__setitem__("pay", n)),
    "attrs": (table, lambda t: t.attrs["n"], lambda t, n: t.attrs.update(n=n)),
    "list in a cell": (
        lambda: (cell := [0], pd.Series([cell, None])),
        lambda both: both[1][0][0],
        lambda both, n: both[0].__setitem__(0, n),
    ),
    "dok": (READ["dok"][0], lambda m: m[0, 1], lambda m, n: m.__setitem__((0, 1), n)),
    "csr": (READ["csr"][0], lambda m: m[1, 1], lambda m, n: m.__setitem__((1, 1), n)),
    "edge, from its other end": (road, lambda g: g[2][1]["weight"], set_edge),
    "degree": (
        lambda: nx.empty_graph(4),
        lambda g: g.degree[0],
        lambda g, n: g.add_edge(0, n) if n else g.clear_edges(),
    ),
    "mask": (lambda: np.ma.array(PAY, mask=[0] * 4), lambda a: 4 - a.count(), set_mask),
    "bytes": (view_of_bytes, lambda both: both[1][0], lambda both, n: both[0].__setitem__(0, n)),
    "array": (lambda: array.array("i", [7]), lambda a: a[0], lambda a, n: a.__setitem__(0, n)),
    "row of a large tuple": (
        lambda: tuple([0] for _ in range(300)),
        lambda rows: rows[7][0],
        lambda rows, n: rows[7].__setitem__(0, n),
    ),
    "large defaultdict": (
        lambda: defaultdict(int, dict.fromkeys(range(300), 0)),
        lambda counts: counts[7] + counts[-1],
        lambda counts, n: counts.__setitem__(7, n),
    ),
    "large set": (
        lambda: set(range(4, 400)),
        lambda s: sum(n in s for n in (1, 2, 3)),
        lambda s, n: s.add(n) if n else s.difference_update({1, 2, 3}),
    ),
}


def counter(held, read, write, made=None):
    """Count the steps with action 1 in `held`, and pay that count. The best is 1 + 2 + 3."""

    def start(env):
        env.held = made() if made else env.held
        write(env.held, 0)

    def move(env, action):
        if action:
            write(env.held, int(read(env.held)) + 1)
        return 0, float(read(env.held)), False

    return toy(move, limit=3, start=start, held=held)


@pytest.mark.parametrize("name", CHANGED)
def test_what_a_step_changes_is_state_and_is_put_back(name):
    make, read, write = CHANGED[name]
    write(held := make(), 2)
    before = read(held)
    assert exported_value(counter(held, read, write)) == 6
    assert read(held) == before


@pytest.mark.parametrize("name", ["entry", "dok"])
def test_one_that_reset_makes(name):
    assert exported_value(counter(None, *CHANGED[name][1:], made=CHANGED[name][0])) == 6


def test_a_frame_is_not_changed_through_its_shallow_copy():
    first = table()
    _, read, write = CHANGED["entry"]
    make = counter(None, lambda t: read(t) * read(first) / 2, write, lambda: first.copy(deep=False))
    assert exported_value(make) == 6


def test_a_changing_frame_whose_entries_an_array_shows_is_refused():
    frame = pd.DataFrame({"pay": PAY})
    entries = frame["pay"].to_numpy()
    with pytest.raises(ExportError, match="Copy that array"):
        exported_value(counter(frame, lambda _: entries[1], set_entry))


def test_a_graph_keeps_no_view_that_export_has_asked_for():
    graph = nx.path_graph(4)
    before = set(vars(graph))
    check_export(reader(graph, lambda g, at: g.degree[at]), steps=20)
    assert set(vars(graph)) == before


@pytest.mark.parametrize("name", ["entry", "dok", "edge, from its other end"])
def test_real_play_leaves_an_argument_as_it_was(name):
    make, read, write = CHANGED[name]
    write(held := make(), 7)
    check_export(EnvFamily(lambda held: counter(held, read, write)(), held=held), steps=20)
    assert read(held) == 7


def test_a_locked_base_stays_locked():
    base = np.resize(PAY, 20_000).copy()
    view = base[:10_000]
    base.flags.writeable = False
    assert exported_value(reader(view, lambda a, at: a[at])) == 14
    assert (view.flags.writeable, base.flags.writeable) == (True, False)


ROWS = {at: [PAY[at % 4], np.zeros(2)] for at in range(2_000)}


@pytest.mark.parametrize(
    ("held", "read", "ignore"),
    [
        (ROWS, lambda rows, at: (rows[at][0] + ROWS[at][0]) / 2, []),
        ({"rows": ROWS}, lambda tables, at: tables["rows"][at][0], []),
        (ROWS, lambda rows, at: rows[at][0], ["held"]),
        (defaultdict(list, ROWS), lambda rows, at: rows[at][0], []),
        (tuple(ROWS.values()), lambda rows, at: rows[at][0], []),
    ],
    ids=["with two names", "in a small dict", "ignored", "defaultdict", "tuple"],
)
def test_a_table_that_nothing_writes_is_not_scanned(held, read, ignore, monkeypatch):
    sizes, compare = [], places.WatchList.any_changed
    monkeypatch.setattr(
        places.WatchList,
        "any_changed",
        lambda self: sizes.append(len(self.members)) or compare(self),
    )
    assert exported_value(EnvFamily(reader(held, read), ignore=ignore)) == 14
    assert 0 < max(sizes) < 100


def test_reading_a_frame_does_not_change_what_is_saved_of_it():
    frame = table().set_index("name")
    saved = places.Contents(frame, "")
    assert frame.loc["c", "pay"] == 4
    assert kinds.kind_of(frame) is kinds.FRAME
    assert not saved.changed()
