"""Sketches written for these tests."""

import re

# A throw hits with the chance `aim / (aim + wind)`, and may be repeated `tries` times.
THROWS = """dtmc
hole int aim in {1,2,3};
hole int tries in {1..2};
hole int env_wind in {1,3};
module thrower
  n : [0..2] init 0;
  hit : bool init false;
  [] !hit & n < tries -> aim/(aim+env_wind) : (hit'=true)
    + env_wind/(aim+env_wind) : (n'=min(n+1,2));
endmodule
rewards "throws" !hit : 1; endrewards
label "hit" = hit;
"""
# A sign, seen once, says which of two doors pays.
DOORS = """pomdp
observables stage, sign endobservables
module doors
  stage : [0..3] init 0;
  sign : [0..2] init 0;
  prize : [0..2] init 0;
  won : bool init false;
  [look] stage=0 -> 0.6 : (stage'=1)&(sign'=1)&(prize'=1) + 0.4 : (stage'=1)&(sign'=2)&(prize'=2);
  [walk] stage=1 -> (stage'=2)&(sign'=0);
  [west] stage=2 -> (stage'=3)&(won'=prize=1);
  [east] stage=2 -> (stage'=3)&(won'=prize=2);
endmodule
"""
# `fast` slips at the cell `ice`, and exists only before the last cell.
ROAD = """mdp
hole int ice in {0,1};
module road
  x : [0..3] init 0;
  [slow] x<3 -> 0.5 : (x'=x+1) + 0.5 : true;
  [fast] x<2 -> (x'=x=ice ? x : x+1);
endmodule
rewards "time" [slow] true : 1; [fast] true : 1; endrewards
"""
DRN = """@type: MDP
@parameters

@reward_models
gain
@nr_states
2
@nr_choices
3
@model
state 0 [0] init
\taction safe [1]
\t\t1 : 1
\taction bold [-1]
\t\t0 : 0.666667
\t\t1 : 0.333333
state 1 [0] done
\taction stay [0]
\t\t1 : 1
"""


def damaged(text, rng):
    """Return the text with up to three of its words or signs replaced."""
    pieces = re.findall(r"\w+|\W", text)
    odd = [
        "",
        "\n",
        "\0",
        "}",
        "²",
        "9" * 400,
        "//",
        "0",
        "-1",
        "1/0",
        "0/0",
        "1e999",
        "0.5",
        '"',
        "true",
    ]
    for _ in range(rng.randint(0, 3)):
        pieces[rng.randrange(len(pieces))] = rng.choice(rng.choice([odd, pieces]))
    return "".join(pieces)
