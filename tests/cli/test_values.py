from argparse import ArgumentTypeError

import pytest

from smpmc_gym import Range
from smpmc_gym.cli import values


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("0.5,0.75", [0.5, 0.75]),
        (" 1/3, .5 ,1e-1", [1 / 3, 0.5, 0.1]),
        ("4,-8", [4, -8]),
        ("4x4,8x8", ["4x4", "8x8"]),
        ("true,False,none", [True, False, None]),
        ("(1,2),(3,4)", [(1, 2), (3, 4)]),
        ("['SF','HG'],['SH','FG']", [["SF", "HG"], ["SH", "FG"]]),
        ("'a,b','1',it's,maps/a=b.txt", ["a,b", "1", "it's", "maps/a=b.txt"]),
        ("0.1..1/3", Range(0.1, 1 / 3)),
        ("0..1", Range(0, 1)),
        ("1e-3 .. .5", Range(0.001, 0.5)),
        ("../a.txt,v1..2", ["../a.txt", "v1..2"]),
        ("__import__('os')", ["__import__('os')"]),
    ],
)
def test_options_are_read_with_their_types(text, options):
    assert repr(values.options(f"key={text}")) == repr(("key", options))


@pytest.mark.parametrize(
    "text",
    [
        "key",
        "key=",
        "=1",
        "key=1,",
        "key=(1,2",
        "key=1/0",
        "key=nan",
        "key=1..0",
        "key=0..nan",
        "key=0...5",
        "key=0..1,2",
    ],
)
def test_options_that_cannot_be_meant_are_refused(text):
    with pytest.raises(ArgumentTypeError):
        values.options(text)


def test_a_list_of_numbers_has_ranges():
    assert values.wholes(0)("7,0..2") == [7, 0, 1, 2]
    for text in ("3..1", "-1", "1.5", f"0..{10**30}"):
        with pytest.raises(ArgumentTypeError):
            values.wholes(0)(text)


def test_an_address_has_a_host_and_a_port():
    for text in ("tcp://127.0.0.1:8786", "head-node:8786", "tls://[::1]:8786"):
        assert values.address(text) == text
    for text in ("", "tcp://", ":8786", "head-node", "head-node:0", "head-node:99999"):
        with pytest.raises(ArgumentTypeError):
            values.address(text)
