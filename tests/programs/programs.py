"""Write the source of an environment, with a family and an objective of it.

Action 1 leads along a corridor, where any other ends the episode. What is under test happens at its
far end, and in the room behind it. A line `# file: NAME` begins a module, and the last is the main.
"""

import re
import textwrap

from tests.programs import libraries, pieces

_DEEPEST = 2
_LARGE = 8
"""Three variables of this size have so many states that export turns to batches by itself."""

_TEMPLATE = """\
# file: generated_helpers
{helpers}
# file: generated_world
{imports}
DEFINITIONS
{module}


class World(gym.Env):
{body}
    toll = 0

    def __init__(self, gain=1, cell=(1, 2), slip=0.25, style=0):
        self.observation_space, self.action_space = {space}, spaces.Discrete(3)
{init}

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.at = self.steps = 0
{reset}
        return self.observe(), {{}}

    def observe(self):
        seen = 0 if self.at < {corridor} else 1 + int({seen}) % 3
        return {observation}

    def step(self, action):
{guard}
        self.steps += 1
        if self.at < {corridor}:
            self.at += int(action == 1)
            reward = self.enter() if self.at == {corridor} else 0
            return self.observe(), reward, bool(action != 1), False, {{'cost': 99 * (action != 1)}}
        reward = {dispatch} - self.toll
{step}
        info = {{'cost': {cost}, {info}}}
        return self.observe(), reward, {terminated}, {truncated}, info

    def enter(self):
        reward = 30
{enter}
        return reward
{methods}

def state(self):
    return self.at, self.steps, {state}

{split}
def make(**arguments):
    env = World(**arguments)
{make}
    return env


{scoring}

VARY, SEEDS, MOST_RUNS = {vary}, {seeds}, {most_runs}
GOAL, DISCOUNT, HORIZON = {goal!r}, {discount}, {horizon!r}


def family():
    return {family}


def objective():
    return {objective}
"""
_INDENTS = {
    "module": 0,
    "body": 4,
    "init": 8,
    "reset": 8,
    "step": 8,
    "enter": 8,
    "guard": 8,
    "methods": 4,
    "make": 4,
}
_SPLIT = "# file: generated_main\nfrom generated_world import *\n"
_OBJECTIVES = {
    "return": "sg.Return(discount=DISCOUNT, horizon=HORIZON)",
    "reach": "sg.Reach(SCORE, horizon=HORIZON)",
    "cost": "sg.Cost(SCORE, discount=DISCOUNT, horizon=HORIZON)",
}
_FAMILIES = {
    "factory": "sg.EnvFamily(make, vary=VARY, seeds=SEEDS)",
    "instances": "sg.EnvFamily([make(**{name: v}) for name in VARY for v in VARY[name]] or make())",
}


class _Writer:
    """Draws the parts of one program. `ways` is how far the draws of a call may still branch."""

    def __init__(self, pick):
        self.pick, self.some = pick, pick.some
        self.lines = {section: [] for section in _INDENTS}
        self.variables, self.reads, self.state, self.info = [], [], [], []
        self.arguments, self.vary, self.ways, self.numbers = {}, {}, 1, []
        self.size = self.pick([2, 3] * 33 + [4] * 11 + [5, 5, _LARGE])
        self.is_wide = self.size > 4 or (self.size == 4 and self.pick([False, False, True]))
        self.calls_out = self.size < 5 and self.pick([False, True])
        self.chance = self.pick(pieces.CHANCES)
        self.add_parts(self.chance)

    def add(self, section, text):
        if text:
            self.lines[section].append(text.replace("RNG", self.chance.name))

    def add_parts(self, piece, name=""):
        for section in ("module", "body", "init", "reset"):
            self.add(section, getattr(piece, section, "").replace("NAME", name))

    def fill(self, text, depth=0):
        """Put source in place of each mark. A capital one is the same throughout the text."""
        for mark in ("<K>", "<P>"):
            if mark in text:
                text = text.replace(mark, self.fill(mark.lower()))
        return re.sub("<([ecvkpt])>", lambda match: self._part(match[1], depth), text)

    def _part(self, mark, depth):
        if mark == "k":
            return str(self.pick([1, 0, 2, 3]))
        if mark == "p":
            return (
                self.arguments["slip"] if "slip" in self.vary else str(self.pick([0.5, 0.25, 0.75]))
            )
        if mark == "t":
            return self.pick(["self.steps", "self.steps", self.fill("<v>"), *self.numbers])
        if mark == "v":
            return self.pick(self.variables)[0]
        options = pieces.CONDITIONS if mark == "c" else pieces.NUMBERS
        if depth >= _DEEPEST:
            options = options[:1]
        elif mark == "e" and self.reads and self.pick([False, False, True]):
            options = self.reads
        elif mark == "e" and self.calls_out and self.pick([False] * 5 + [True]):
            options = libraries.CALLS
        return self.fill(self.pick(options), depth + 1)

    def drawn(self):
        options = [text for text, ways in self.chance.draws.items() if ways <= self.ways]
        if not options:
            return "1"
        text = self.pick(options)
        self.ways //= self.chance.draws[text]
        return self.fill(text, 1)

    def assign(self, value, variable=None):
        bounded = self.pick(pieces.BOUNDED).replace("SIZE", str(self.size)).replace("<e>", value)
        _, write = variable or self.pick(self.variables)
        return f"value = {bounded}\n{write.replace('VALUE', 'value')}"

    def statement(self):
        variable = self.pick(self.variables)
        match self.pick(["move", "set", "draw", "draw", "pay", "gamble", "if"]):
            case "move":
                return self.assign(f"{variable[0]} + {self.pick(['1', '2', 'action'])}", variable)
            case "set":
                return self.assign(self.fill("<e>"))
            case "draw":
                return self.assign(f"{variable[0]} + {self.drawn()}", variable)
            case "pay":
                return self.fill("reward += float(<e>) * <k>")
            case "gamble":
                return self.fill(f"reward += float({self.drawn()}) * (1 + int(<v>))")
        return f"if {self.fill('<c>', 1)}:\n{textwrap.indent(self.statement(), '    ')}"

    def declare_variables(self):
        for name in "xyz"[
            : 2 + (self.size == _LARGE) if self.is_wide else self.pick([1, 1, 2, 2, 2, 3])
        ]:
            holder = self.pick(pieces.HOLDERS)
            self.add_parts(holder, name)
            read = holder.read.replace("NAME", name)
            write = (holder.write or f"{holder.read} = VALUE").replace("NAME", name)
            self.add("reset", write.replace("VALUE", str(self.pick([0, 1]))))
            self.variables.append((read, write))
            self.state.append(read)

    def declare_arguments(self, most):
        is_lazy = self.pick([False, True])
        for name in self.some(list(pieces.ARGUMENTS), most):
            options, reads = pieces.ARGUMENTS[name]
            self.vary[name] = options[: 2 if self.is_wide or self.vary else self.pick([2, 2, 2, 3])]
            self.arguments[name] = read = f"self.given[{name!r}]" if is_lazy else f"self.{name}"
            self.reads += [text.replace(name.upper(), read) for text in reads]
            self.numbers += [read] * (name == "gain")
            self.add(
                "step",
                self.fill(self.pick(pieces.STYLES).replace("STYLE", read))
                if name == "style"
                else "",
            )
            self.add("init", "" if is_lazy else f"self.{name} = {name}")
        if is_lazy and self.vary:
            self.add(
                "init",
                "self.given = sg.Parameters(dict(gain=gain, cell=cell, slip=slip, style=style))",
            )

    def write_entrance(self):
        """Scatter the variables, or run a loop of draws, or shuffle a deck."""
        if self.is_wide:
            for variable in self.variables:
                self.add("enter", self.assign(f"RNG.choice(range({self.size}))", variable))
            return
        match self.pick(["draw", "loop", "deck", "start", "rare"]):
            case "draw":
                self.ways = 16
                self.add("enter", self.assign(self.drawn()))
            case "loop":
                loop = self.pick(pieces.LOOPS)
                self.add("methods", pieces.REDRAW * ("redraw" in loop))
                self.add("enter", f"{self.fill(loop)}\n{self.assign('n')}")
            case "deck":
                self.add("reset", "self.deck = []")
                self.add(self.pick(["enter", "reset"]), self.pick(pieces.DECKS))
                self.state.append("self.deck")
                self.add("step", f"reward += {self.pick(pieces.CARDS)} * action")
            case "rare":
                events = pieces.RARE_EVENTS[: None if "RNG.choice(3)" in self.chance.draws else 1]
                block = textwrap.indent(f"{self.assign(self.fill('<e>'))}\nreward += 1e6", "    ")
                self.add("enter", f"if {self.pick(events)}:\n{block}")
            case "start":
                self.add("reset", self.assign("RNG.choice(range(3))"))

    def write_actions(self):
        for name in ("first", "second", "third"):
            self.ways = (
                1 if self.size == _LARGE else self.pick([1, 4] if self.is_wide else [4, 4, 8])
            )
            lines = [self.statement() for _ in range(self.pick([1, 1, 2, 3]))]
            block = textwrap.indent("\n".join(["reward = 0", *lines, "return reward"]), "    ")
            self.add(
                "methods", f"\n{self.pick(libraries.DECORATORS)}def {name}(self, action):\n{block}"
            )
        for extra in self.some(pieces.EXTRAS, 2):
            self.add_parts(extra)
            if extra.use:
                self.add("step", self.fill(f"reward += float({extra.use})"))
            self.add("step", self.fill(extra.step))
            self.state += [extra.state] * bool(extra.state)
            self.info += [extra.info] * bool(extra.info)
        for read in self.some(self.reads, 2) if self.reads else ():
            self.add("step", self.fill(f"reward += float({read})"))
        for call in [self.pick(libraries.CALLS)] * self.calls_out:
            self.add("step", self.fill(f"reward += float({call}) * (1 + action)"))
        self.add("step", self.fill(self.pick(_PAY)))

    def write_wrappers(self, limit):
        wrappings = self.some(pieces.WRAPPINGS, 3)
        if limit:
            line = pieces.Wrapping(f"env = gym.wrappers.TimeLimit(env, {limit})")
            wrappings.insert(self.pick(range(len(wrappings) + 1)), line)
        for wrapping in wrappings:
            self.add_parts(wrapping)
            self.add("make", wrapping.lines)


_PAY = [
    "reward += int(<v>)",
    "reward += int(<v>) * int(<v>) / 4",
    "reward += float(<e>) - 0.25 * self.steps",
    "reward = np.float32(reward) + int(<v>) * (self.steps % 2)",
]


def corridor_program(pick):
    """Return the source of a program."""
    writer, corridor = _Writer(pick), pick([1, 1, 1, 2, 2, 3] * 3 + [8])
    is_large = writer.size == _LARGE
    corridor = 1 if is_large else corridor
    kind = writer.pick(["factory", "factory", "instances"])
    seeds = writer.pick([None] * 5 + [[0, 1]]) if kind == "factory" and not is_large else None
    writer.declare_variables()
    has_few = seeds or kind == "instances" or writer.is_wide
    writer.declare_arguments(0 if is_large else 1 if has_few else pick([1, 1, 1, 1, 2]))
    writer.write_entrance()
    if seeds:
        writer.add("reset", writer.assign("RNG.choice(range(4))"))
    writer.write_actions()
    table, dispatch = writer.pick(pieces.DISPATCHES)
    writer.add("init", table)
    steps = corridor + (2 if writer.is_wide else writer.pick([2, 2, 2, 2, 3]))
    ending = writer.pick(["wrapper", "wrapper", "counter", "objective"])
    if ending == "counter" and writer.pick([False, True]):
        writer.add("guard", f"if self.steps >= {steps}:\n    raise RuntimeError('reset first')")
    writer.write_wrappers(steps if ending == "wrapper" else None)
    space, observation = writer.pick(pieces.OBSERVATIONS)
    goal = writer.pick(["return", "return", "reach", "cost"])
    parts = {
        "seen": writer.fill("<v> + <v>" if writer.pick([False, True]) else "<v>"),
        "cost": writer.fill("abs(float(reward))" if goal == "cost" else "0"),
        "terminated": writer.fill(writer.pick(["False", "False", "<c>"]), 1),
        "truncated": f"self.steps >= {steps}" if ending == "counter" else "False",
        "discount": writer.pick([1.0, 0.9]) if goal != "reach" else 1.0,
        "horizon": steps if ending == "objective" else "env",
    }
    for section, lines in writer.lines.items():
        parts[section] = textwrap.indent("\n".join(lines), " " * _INDENTS[section])
    scoring = libraries.scoring(goal, pick)
    writer.info += ["'hit': bool(2 < reward < 20)"] * ("'hit'" in scoring)
    writer.info += ["'time': self.steps"] * ("'time'" in scoring)
    source = _TEMPLATE.format(
        **parts,
        imports=pieces.IMPORTS,
        helpers=libraries.HELPERS,
        split=pick(["", _SPLIT]),
        scoring=scoring,
        most_runs=4_000 if is_large else 500,
        corridor=corridor,
        space=space,
        observation=observation,
        dispatch=dispatch,
        info=", ".join(writer.info),
        state=", ".join(writer.state),
        vary=writer.vary,
        seeds=seeds,
        goal=goal,
        family=_FAMILIES[kind],
        objective=_OBJECTIVES[goal],
    )
    return source.replace("DEFINITIONS", libraries.definitions_for(source))
