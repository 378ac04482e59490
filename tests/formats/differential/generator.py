"""A Hypothesis strategy for small sketches that use much of the PRISM language."""

from dataclasses import dataclass, field
from decimal import Decimal

from hypothesis import strategies as st

KINDS = ("dtmc", "dtmc", "dtmc", "dtmc", "mdp", "drn", "mdp family", "pomdp")
# From the loosest operator to the tightest. An operand gets only the parentheses that it needs.
CHOICE, IMPLIES, OR, AND, EQUALS, LESS, SUM, PRODUCT, ATOM = range(9)


@dataclass
class Hole:
    type: str
    name: str
    written: str
    options: list


@dataclass
class Property:
    operator: str
    path: str
    maximize: bool
    threshold: str | None = None
    strict: bool = False

    def __str__(self):
        if self.threshold is None:
            return f"{self.operator}{'max' if self.maximize else 'min'}=? [{self.path}]"
        comparison = (">" if self.maximize else "<") + "=" * (not self.strict)
        return f"{self.operator}{comparison}{self.threshold} [{self.path}]"


@dataclass(repr=False)
class Case:
    kind: str
    holes: list = field(default_factory=list)
    body: str = ""
    properties: list = field(default_factory=list)
    observations: list = field(default_factory=list)
    """A condition for each, where the oracle is to list the policies over the actions a and b."""
    observables: str = ""
    may_overflow: bool = False
    """Storm's checks want sums of exactly 1, so such a sketch has only halves and quarters."""
    factored: bool = False

    @property
    def model_type(self):
        return {"drn": "mdp", "mdp family": "mdp"}.get(self.kind, self.kind)

    @property
    def text(self):
        holes = [f"hole {hole.type} {hole.name} in {{{hole.written}}};" for hole in self.holes]
        return "\n".join([self.model_type, *holes, self.observables, self.body])

    def _repr_pretty_(self, printer, _):
        printer.text(repr(self))

    def __repr__(self):
        return "\n".join(
            [f"// {self.kind}, {self.factored=}", self.text, *map(str, self.properties)]
        )


def cases():
    return st.composite(lambda draw: Writer(draw).case())()


class Writer:
    def __init__(self, draw):
        self.draw = draw
        self.numbers, self.conditions, self.chances = ["K"], [], ["0.5", "0.25", "P", "1/3"]
        self.ranges = {}

    def pick(self, *options):
        return options[self.draw(st.integers(0, len(options) - 1))]

    def sometimes(self, times):
        return self.pick(*[False] * (times - 1), True)

    def case(self):
        case = self.result = Case(self.pick(*KINDS))
        self.is_plain = case.kind in ("mdp", "drn")
        self.lists_policies = case.kind in ("mdp family", "pomdp")
        case.may_overflow = case.kind in ("dtmc", "mdp") and self.sometimes(6)
        count = 0 if self.is_plain else self.pick(1, 2, 3) if case.kind == "dtmc" else 1
        case.holes = [self.hole(i) for i in range(count)]
        lines = [f"const int K = {self.pick(1, 2, 3)};", "const L = K-1;"]
        lines.append(f"const double P = {self.pick('0.1', '1/K', '.7', '2e-1*K')};")
        lines += self.modules()
        lines.append(f'label "goal" = {self.goal()};')
        lines.append(self.rewards(["[a] "] * any("[a]" in line for line in lines)))
        case.body, case.properties = "\n".join(lines), self.properties()
        case.factored = case.kind == "dtmc" and self.sometimes(3)
        return case

    def hole(self, number):
        name = self.pick("h", "env_h") + str(number)
        kind = self.pick("int", "int", "int", "double", "bool")
        if kind == "bool":
            self.conditions.append(name)
            return Hole(kind, name, "false, true", ["false", "true"])
        first = Decimal(
            self.pick(0, 1) if kind == "int" else self.pick("0.05", "0", "0.5", "0.125")
        )
        step = Decimal(self.pick(1, 2) if kind == "int" else self.pick("0.1", "0.25", "0.2"))
        options = [str(first + i * step) for i in range(self.pick(2, 3, 2, 1))]
        last = self.pick(options[-1], Decimal(options[-1]) + step // 2)
        written = self.pick(",".join(options), f"{first}..{last}:{step}")
        if kind == "int":
            self.numbers += [name] * 3 + [name + "_MAX"]
        else:
            self.chances += [name] * 4
        return Hole(kind, name, written.removesuffix(":1"), options)

    def modules(self):
        fixed = list(self.numbers)
        several = self.result.kind != "mdp family" and self.sometimes(2)
        has_global = several and not self.lists_policies and self.sometimes(3)
        declared = {"x": self.variable("x", fixed)}
        if several:
            self.ranges["y"] = self.ranges["x"]
            declared["y"] = declared["x"].replace("x :", "y :")
        has_flag = self.result.kind != "mdp family" and self.sometimes(2)
        lines = [f"global {self.variable('g', fixed)}"] if has_global else []
        self.numbers += [*self.ranges] * 3
        self.conditions += ["f"] * has_flag
        lines.append(f"formula near = {self.condition(1)[0]};")
        lines.append(f"formula next = {self.number(1)[0]};")
        self.conditions.append("near")
        self.numbers.append("next")
        flag = [f"f : bool{self.pick('', ' init true', ' init K>1')};"] * has_flag
        own = ["x", *["f"] * has_flag]
        lines += ["module one", declared["x"], *flag, *self.commands(own, has_global), "endmodule"]
        if several and self.sometimes(2):
            names = [
                "x=y",
                "y=x",
                *["f=f2"] * has_flag,
                *self.pick([], ["K=L"] * ("K" not in declared["x"])),
            ]
            names += ["a=c"] * (not self.lists_policies and self.sometimes(2))
            lines.append(f"module two = one [{', '.join(names)}] endmodule")
        elif several:
            lines += ["module two", declared["y"], *self.commands(["y"], has_global), "endmodule"]
        self.observe()
        return lines

    def variable(self, name, fixed):
        low, high = self.pick(0, 0, -1), self.pick(2, 2, "5/2", f"2+{self.pick(*fixed)}")
        if self.result.kind == "mdp family":
            high = 2
        self.ranges[name] = low, high
        start = self.pick("", " init 0", " init 2/2", f" init min(2, {self.pick(*fixed)})")
        return f"{name} : [{low}..{high}]{start};"

    def observe(self):
        if self.result.kind == "mdp family":
            self.result.observations = [f"x={x}" for x in range(self.ranges["x"][0], 3)]
        elif self.result.kind == "pomdp":
            seen = self.pick("x>0", "x=K", "mod(x+2,2)=0")
            self.result.observables = f'observable "seen" = {seen};'
            self.result.observations = [seen, f"!({seen})"]

    def commands(self, own, has_global):
        if not self.lists_policies:
            guards = self.pick(self.parted, self.parted, self.overlapping)()
            labels = [self.pick("", "a", "b", "") for _ in guards]
            shared = [[*own, "g"] if has_global and not label else own for label in labels]
            return list(map(self.command, labels, guards, shared))
        # Both actions are enabled, or neither is.
        alive = self.operand(self.condition(1), AND) if self.sometimes(4) else "true"
        return [
            self.command(label, f"{alive} & {guard}", own)
            for label in "ab"
            for guard in self.parted()
        ]

    def parted(self):
        test = self.condition(1)[0]
        return [f"({test})", f"!({test})"]

    def overlapping(self):
        return [
            self.pick("true", "x<2"),
            *(self.condition(2)[0] for _ in range(self.pick(1, 2, 3))),
        ]

    def command(self, label, guard, variables):
        p = self.pick(*self.chances[:2] if self.result.may_overflow else [*self.chances, "(x+2)/9"])
        chances = self.pick([p, f"1-{p}"], [""], [f"{p}/2", "0.5", f"(1-{p})/2"])
        updates = [f"{chance} : " * bool(chance) + self.update(variables) for chance in chances]
        return f"  [{label}] {guard} -> {' + '.join(updates)};"

    def update(self, variables):
        changed = [name for name in variables if not self.sometimes(4)]
        return " & ".join(f"({name}'={self.new_value(name)})" for name in changed) or "true"

    def new_value(self, name):
        if name == "f":
            return self.condition(1)[0]
        value = f"{name}+1" if self.pick(True, False, False) else self.number(1)[0]
        if self.result.may_overflow and self.sometimes(4):
            return value
        return "max({}, min({}, {}))".format(*self.ranges[name], value)

    def rewards(self, labels):
        items = ["  true : 1;"] * self.pick(1, 0)
        for _ in range(self.pick(1, 2)):
            label = self.pick("", "[] ", *labels)
            value = self.pick("2", "x+1", *self.chances, f"max(0, {self.pick(*self.numbers)})")
            items.append(f"  {label}{self.condition(1)[0]} : {value};")
        return "\n".join(['rewards "cost"', *items, "endrewards"])

    def goal(self):
        test = self.pick("x=2", "x>=2", "x=1")
        return self.pick(test, f"{test} {self.pick('|', '&')} ({self.condition(1)[0]})")

    def properties(self):
        if self.result.may_overflow:  # Storm, like us, stops at the goal of such a property.
            return [Property("P", f"F ({self.goal()})", self.pick(True, False))]
        count = 1 if self.is_plain else self.pick(1, 1, 2, 3)
        optimum = self.pick(*range(count), 0, None)
        return [self.property(i == optimum) for i in range(count)]

    def property(self, is_optimum):
        goal = stay = '"goal"'
        if self.result.kind != "drn":
            goal = self.pick(goal, f"({self.goal()})", goal, '"deadlock"', '"goal" & !"init"')
            stay = f"({self.condition(1)[0]})"
        paths = [("P", f"F {goal}"), ("R", f"F {goal}"), ("P", f"{stay} U {goal}")]
        if not self.is_plain:  # There, Storm's best scheduler may count the steps.
            steps = self.pick("<=2", "<=K+1", "<3", "<=L")
            paths += [("P", f"F{steps} {goal}"), ("P", f"{stay} U{steps} {goal}")]
            paths += [("R", f"C{steps}")]
        operator, path = self.pick(*paths, ("R", "Cdiscount=0.5"), ("R", "C"))
        limits = ("0.37", "0.81", "0", "1") if operator == "P" else ("1.37", "4.1")
        threshold = None if is_optimum else self.pick(*limits)
        operator = self.pick("R", 'R{"cost"}') if operator == "R" else operator
        return Property(operator, path, self.pick(True, False), threshold, self.sometimes(2))

    def operand(self, expression, level):
        text, own = expression
        return text if own >= level else f"({text})"

    def infix(self, left, operator, right, level):
        return f"{self.operand(left, level)} {operator} {self.operand(right, level + 1)}", level

    def number(self, depth):
        if depth <= 0 or self.pick(True, False, False):
            return self.pick(*self.numbers, "0", "1", "2"), ATOM
        a, b = self.number(depth - 1), self.number(self.pick(depth - 1, 0, depth))
        match form := self.pick(
            "+", "-", "*", "min", "max", "?", "mod", "round", "/", "pow", "neg"
        ):
            case "+" | "-" | "*":
                return self.infix(a, form, b, PRODUCT if form == "*" else SUM)
            case "?":
                return (
                    f"{self.operand(self.condition(depth - 1), IMPLIES)} ? {a[0]} : {b[0]}",
                    CHOICE,
                )
            case "mod":
                return f"mod(max(0, {a[0]}), {self.pick(2, 3)})", ATOM
            case "round":
                return (
                    f"{self.pick('floor', 'ceil', 'round')}({self.operand(a, PRODUCT)}*0.5)",
                    ATOM,
                )
            case "/":
                return self.infix(a, "/", ("2", ATOM), PRODUCT)
            case "pow":
                return f"pow(max(0, {a[0]}), 2)", ATOM
            case "neg":
                return f"-{self.operand(a, ATOM)}", PRODUCT
        return f"{form}({a[0]}, {b[0]})", ATOM

    def condition(self, depth):
        form = self.pick("compare", "name", *["&", "|", "=>", "!", "="] * (depth > 0), "compare")
        if form == "name" and self.conditions:
            return self.pick(*self.conditions), ATOM
        if form in ("compare", "name"):
            operator = self.pick("=", "<", ">=", "!=", "<=", ">")
            sides = [self.operand(self.number(d), SUM) for d in (0, depth)]
            return operator.join(sides), EQUALS if operator in ("=", "!=") else LESS
        if form == "!":
            return f"!{self.operand(self.condition(depth - 1), ATOM)}", AND
        level = {"&": AND, "|": OR, "=>": IMPLIES, "=": EQUALS}[form]
        return self.infix(self.condition(depth - 1), form, self.condition(depth - 1), level)
