import random

import gymnasium as gym
import numpy as np
import pytest

from smpmc_gym.envs.worlds.text_map import read_map

ROWS = ("S...#", ".?H..", "#...G")
TEXT = "\n".join(ROWS)


def separated(gap, end=""):
    return "\n".join(gap.join(row) + end for row in ROWS)


TYPED = {
    "plain": TEXT,
    "indented": "\n    " + "\n    ".join(ROWS) + "\n    ",
    "first line not indented": "\n\t".join(ROWS),
    "blank lines": "\n\n".join(ROWS) + "\n\n \n",
    "trailing spaces": " \t\n".join(ROWS),
    "lower case": TEXT.lower(),
    "floor as on a lake": TEXT.replace(".", "F"),
    "three dots made one": TEXT.replace("...", "\u2026"),
    "spaces": separated(" "),
    "no-break spaces": separated("\u00a0"),
    "tabs": separated("\t"),
    "commas": separated(", "),
    "spreadsheet": ";;;;;\n" + separated(";", end=";"),
    "Excel's first line": "sep=;\n" + separated(";"),
    "pasted from Markdown": f"```text\n{TEXT}\n```",
    "quoted cells": "\n".join(",".join(f'"{cell}"' for cell in row) for row in ROWS),
    "zero-width space": TEXT.replace("?", "?\u200b"),
    "end of a DOS file": TEXT + "\n\x1a",
}


@pytest.mark.parametrize("text", TYPED.values(), ids=TYPED)
def test_a_map_reads_the_same_however_it_is_typed(text):
    assert read_map(text) == ROWS


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
def test_a_map_reads_the_same_however_it_is_saved(tmp_path, encoding, newline):
    path = tmp_path / "mon entrepôt 2.txt"
    path.write_bytes((newline.join(ROWS) + newline).encode(encoding))
    assert read_map(path) == read_map(str(path)) == ROWS


def test_rows_come_as_lists_and_arrays_too():
    assert read_map([list(row) for row in ROWS]) == read_map(np.array(ROWS)) == ROWS
    lake = gym.make("FrozenLake-v1").unwrapped.desc
    assert read_map(lake) == ("S...", ".H.H", "...H", "H..G")


def test_one_line_is_a_corridor_and_not_a_path():
    assert read_map("S..G") == ("S..G",)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("", "is empty"),
        ("\nS..\n.G", "line 3: the row has 2 cells, but that of line 2 has 3"),
        ("Warehouse\nS.G", "line 1: 'W' is not a cell"),
        ("#S G#\n#. .#", "line 1: .* write floor as '.'"),
        ("S,,G\n.,,.", "line 1: .* write floor as '.'"),
        ("...\n..G", "no start"),
        ("S..\n...", "no goal"),
        ("no such map.txt", "Cannot read the map 'no such map.txt'"),
    ],
)
def test_a_map_that_could_be_misread_is_refused_with_the_cause(source, message):
    with pytest.raises(ValueError, match=message):
        read_map(source)


def test_a_legacy_code_page_is_refused_with_its_line(tmp_path):
    (path := tmp_path / "map.txt").write_bytes("S...\n\u2026G".encode("cp1252"))
    with pytest.raises(ValueError, match=r"line 2: .* Save the file as UTF-8"):
        read_map(path)


@pytest.mark.parametrize("source", [None, 7, b"S.G", [1, 2]])
def test_what_is_no_text_is_refused(source):
    with pytest.raises(TypeError, match="map"):
        read_map(source)


def test_a_damaged_map_is_read_whole_or_refused(tmp_path):
    rng, path, accepted = random.Random(0), tmp_path / "map.txt", 0
    for _ in range(1000):
        data = bytearray(rng.choice(list(TYPED.values())).encode(rng.choice(["utf-8", "utf-16"])))
        for _ in range(rng.randint(1, 3)):
            at = rng.randrange(len(data))
            byte = rng.choice([rng.randrange(256), *b".#SG?H \t\n\r,\0"])
            data[at : at + rng.randint(0, 2)] = bytes([byte] * rng.randint(0, 2))
        path.write_bytes(data)
        for source in (path, data.decode("latin-1")):
            try:
                rows = read_map(source)
            except ValueError as error:
                assert "map" in str(error)
                continue
            accepted += 1
            assert len(set(map(len, rows))) == 1
            assert {"S", "G"} <= set("".join(rows)) <= set(".#SGH?")
            assert read_map(rows) == rows
    assert accepted > 100
