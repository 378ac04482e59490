"""The commands and their flags."""

from __future__ import annotations

from argparse import (
    SUPPRESS,
    Action,
    ArgumentError,
    ArgumentParser,
    ArgumentTypeError,
    BooleanOptionalAction,
    Namespace,
)
from collections.abc import Callable
from typing import Any, NoReturn

from smpmc_gym.cli import commands, values

_EXIT_CODES = (
    "Exit codes: 0 done (for solve, any verdict), 1 a fault, 2 bad input, 3 no such policy exists, "
    "4 time ran out with no answer, 5 a check has failed, 130 Ctrl-C."
)


class _Parser(ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"smpmc-gym: error: {message.rstrip('.')}. See `{self.prog} --help`.\n")


class _Version(Action):
    """Looks the version up only when asked: that takes longer than parsing."""

    def __call__(self, parser: ArgumentParser, *_: object, **__: object) -> None:
        from importlib.metadata import version

        print("smpmc-gym", version("smpmc-gym"))
        parser.exit()


class _SideCondition(Action):
    """Collects the flags of all side conditions in one list, in the order given."""

    def __call__(self, _: ArgumentParser, args: Namespace, given: Any, flag: Any = None) -> None:
        try:
            condition = (flag, given[0], values.number(given[1]))
        except ArgumentTypeError as error:
            raise ArgumentError(self, str(error)) from None
        args.conditions = [*getattr(args, "conditions", []), condition]


def make_parser() -> ArgumentParser:
    parser = _Parser(
        prog="smpmc-gym",
        description="Small decision trees with proven worst-case values for Gymnasium families.",
        epilog=_EXIT_CODES,
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    choices = parser.add_subparsers(metavar="COMMAND", required=True)

    def command(run: Callable[[Namespace], Any], *parts: Callable[[ArgumentParser], None]) -> None:
        # An abbreviation that works today would break when a flag is added.
        subparser = choices.add_parser(run.__name__, help=run.__doc__, allow_abbrev=False)
        subparser.description, subparser.epilog = run.__doc__, _EXIT_CODES
        subparser.set_defaults(run=run)
        for add in (*parts, _general):
            add(subparser)

    question = _family, _objective, _conditions
    search = _policy, _search, _confidence
    command(commands.synthesize, *question, *search, _workers, _synthesize)
    command(commands.evaluate, _evaluate, *question, _rollouts, _confidence, _workers)
    command(commands.check, _check, *question, _workers)
    command(commands.compare, *question, *search, _rollouts, _workers, _compare)
    command(commands.export, _family, _objective, _export)
    command(commands.solve, _solve, _search, _workers)
    return parser


def _section(parser: ArgumentParser, title: str) -> Callable[..., None]:
    """Return a function that adds a flag under a title. A flag that is not given stays unset."""
    same = [group for group in parser._action_groups if group.title == title]
    group = same[0] if same else parser.add_argument_group(title)

    def flag(names: str, metavar: Any, read: Any, text: str, **more: Any) -> None:
        group.add_argument(
            *names.split(), metavar=metavar, type=read, help=text, default=SUPPRESS, **more
        )

    return flag


def _general(parser: ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print the result as one JSON object")
    parser.add_argument("--traceback", action="store_true", help="show where an error came from")


def _family(parser: ArgumentParser) -> None:
    text = "a Gymnasium id, a map, or FILE.py:NAME or MODULE:NAME of an environment or family"
    parser.add_argument("env", metavar="ENV", help=text)
    flag = _section(parser, "family")
    text = "an argument and its options, or KEY=LOW..HIGH for a whole range of a probability"
    flag("--vary", "KEY=V1,V2", values.options, text, action="append")
    text = "an entry of reset(options=...) and its options"
    flag("--vary-options", "KEY=V1,V2", values.options, text, action="append")
    flag("--set", "KEY=VALUE", values.setting, "an argument of all variants", action="append")
    flag("--seeds", "LIST", values.wholes(0), "vary what reset lays out, as in 0,1,2 or 0..9")
    flag("--mission", "FILE.py:NAME", str, "a Mission, which every variant gets")
    flag("--ignore", "NAMES", values.names, "attributes that are no state", action="extend")
    text = "take no action that the environment masks"
    parser.add_argument("--mask-actions", action="store_true", default=SUPPRESS, help=text)


def _objective(parser: ArgumentParser) -> None:
    flag = _section(parser, "objective")
    flag("--discount", "G", values.share, "of the return (default: 1)")
    flag("--horizon", "H", values.horizon, "a number of steps, none, or env (the default)")
    flag("--worst", "TOTAL", values.number, "the worst return of one episode, for --confidence")
    flag("--objective", "FILE.py:NAME", str, "a Reach, a Cost or a Return")
    text = "a function from an observation to named integers, or the word relative"
    flag("--features", "FILE.py:NAME", str, text)


def _policy(parser: ArgumentParser) -> None:
    flag = _section(parser, "policy")
    flag("--max-nodes", "N", values.whole(1), "the most tests and leaves")
    flag("--max-depth", "D", values.whole(0), "the most tests on the way to a leaf")
    flag("--threshold", "T", values.number, "the value to reach in every variant")
    flag("--tolerance", "R", values.share, "the share of value to give for size (default: 0.01)")
    flag("--memory", "K", values.whole(1), "states of the controller (default: 1)")
    flag("--forbid", "ACTION", str, "an action never to take, by name or number", action="append")
    text = "worst variant (the default), mean, or largest regret"
    flag("--over", "HOW", str, text, choices=("worst", "mean", "regret"))
    flag("--template", "FILE", str, "a tree as it prints, with ? for each subtree to fill in")
    _section(parser, "search")("--effort", "E", values.number, "counted work, about E seconds")
    flag("--start", "AGENT", str, "to start from: a saved policy, or FILE.py:NAME of any agent")


def _conditions(parser: ArgumentParser) -> None:
    flag = _section(parser, "side conditions")
    for side in ("least", "most"):
        for scope, words in (("", "in every variant"), ("mean-", "on average")):
            text = f"keep a second objective, or the word return, at {side} VALUE, {words}"
            options = {"nargs": 2, "action": _SideCondition, "dest": "conditions"}
            flag(f"--{scope}at-{side}", ("FILE.py:NAME", "VALUE"), str, text, **options)


def _search(parser: ArgumentParser) -> None:
    flag = _section(parser, "search")
    flag("--time-limit", "S", values.time_limit, "seconds, or none (default: 30)")
    flag("--seed", "N", values.whole(0), "of all that is random (default: 0)")
    text = "report on standard error (default: on a terminal)"
    parser.add_argument("--progress", action=BooleanOptionalAction, help=text)


def _confidence(parser: ArgumentParser) -> None:
    text = "such as 0.95: where there is no proof in time, give a statistical bound"
    _section(parser, "sampling")("--confidence", "C", values.share, text)


def _workers(parser: ArgumentParser) -> None:
    flag = _section(parser, "workers")
    flag("--workers", "N", values.whole(1), "processes to use (default: 1)")
    flag("--scheduler", "ADDRESS", values.address, "of a Dask cluster, as in tcp://127.0.0.1:8786")


def _rollouts(parser: ArgumentParser) -> None:
    flag = _section(parser, "rollouts")
    flag("--episodes", "N", values.whole(1), "for each variant (default: 1000)")
    flag = _section(parser, "output")
    flag("--csv", "FILE", str, "write the table")
    flag("--html", "FILE", str, "write one page with the policy, the plots and the table")


def _synthesize(parser: ArgumentParser) -> None:
    parser.add_argument("--table", action="store_true", help="find a table rather than a tree")
    flag = _section(parser, "search")
    flag("--certify", "HOW", str, "full: Storm checks every variant", choices=("auto", "full"))
    flag = _section(parser, "output")
    flag("-o --output", "FILE", str, "save the policy as JSON")
    flag("--python", "FILE", str, "write the policy as a Python module")
    flag("--c", "FILE", str, "write the policy as C99")
    flag("--html", "FILE", str, "write one page with the policy and its certificate")


def _evaluate(parser: ArgumentParser) -> None:
    text = "a file from synthesize -o, or FILE.py:NAME of any agent"
    parser.add_argument("policy", metavar="POLICY", help=text)
    text = "the agent gives the probability of each action, or is a model that samples"
    parser.add_argument("--stochastic", action="store_true", help=text)
    parser.add_argument("--exact", action="store_true", help="compute values, with no rollouts")
    flag = _section(parser, "exact values")
    flag("--time-limit", "S", values.time_limit, "seconds, or none (the default)")
    flag = _section(parser, "rollouts")
    flag("--seed", "N", values.whole(0), "of the rollouts (default: 0)")
    flag("--max-steps", "N", values.whole(1), "after which an episode is cut (default: 10000)")


def _check(parser: ArgumentParser) -> None:
    parser.add_argument("policy", metavar="POLICY", help="a file from synthesize -o")
    flag = _section(parser, "check")
    flag("--threshold", "T", values.number, "the value to meet (default: the certified one)")
    flag("--time-limit", "S", values.time_limit, "seconds, or none (the default)")
    text = "sample where there is no proof (default: that of a sampled certificate)"
    flag("--confidence", "C", values.share, text)
    flag("--seed", "N", values.whole(0), "of sampled episodes (default: 0)")


def _compare(parser: ArgumentParser) -> None:
    flag = _section(parser, "comparison")
    methods = (
        "of tree, mean-tree, table, q-learning, ppo, dqn, viper, dtpaynt, nominal, random, oracle"
    )
    flag("--methods", "LIST", values.names, methods, action="extend")
    text = "a setting of one method, as in ppo.learning_rate=3e-4"
    flag("--options", "METHOD.KEY=VALUE", values.method_setting, text, action="append")
    text = "to compare too: a saved policy, or FILE.py:NAME of any agent"
    flag("--policy", "AGENT", str, text, action="append")
    flag(
        "--held-out", "SHARE", values.share, "of the variants, to keep from training and synthesis"
    )
    flag("--steps", "N", values.whole(1), "of each training run (default: 50000)")
    flag("--runs", "N", values.whole(1), "training runs for each method (default: 3)")
    flag("--sizes", "LIST", values.wholes(1), "tree sizes for the plot, as in 1,3,5,7")
    flag = _section(parser, "output")
    flag("-o --output", "FILE", str, "save the tree as JSON")
    flag("--plot-learning", "FILE", str, "draw each learner's value against its steps")


def _export(parser: ArgumentParser) -> None:
    _section(parser, "objective")("--threshold", "T", values.number, "default: ask for the optimum")
    _section(parser, "output")("-o --output", "FOLDER", str, "where to write", required=True)


def _solve(parser: ArgumentParser) -> None:
    parser.add_argument("folder", metavar="FOLDER", help="with sketch.templ and sketch.props")
    flag = _section(parser, "question")
    flag("--nodes", "N", values.whole(1), "the policy must be a tree of at most N nodes")
    flag("--memory", "K", values.whole(1), "states of the controller (default: 1)")
    flag("--forall", "REGEX", str, "the uncontrollable holes of a family of chains")
    flag("--budget", "B", values.number, "the most that the options may cost, by sketch.costs")
    flag("--fallback", "random", str, "draw an action where that of a leaf is not on offer")
    text = "let a variable go beyond its declared range, by up to the size of that"
    parser.add_argument("--widen-ranges", action="store_true", default=SUPPRESS, help=text)
