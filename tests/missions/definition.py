"""Random formulas as nested tuples, and their meaning by the definition of LTL on finite traces."""

UNARY, BINARY = ("F", "F", "G", "X", "!"), ("U", "U", "&", "&", "|", "->")


def random_formula(rng, labels, size):
    if size <= 1:
        return rng.choice(labels)
    if size == 2 or rng.random() < 0.45:
        return rng.choice(UNARY), random_formula(rng, labels, size - 1)
    left = rng.randint(1, size - 2)
    return rng.choice(BINARY), *(random_formula(rng, labels, n) for n in (left, size - 1 - left))


def text_of(formula):
    if isinstance(formula, str):
        return formula
    word, *operands = formula
    texts = [f"({text_of(operand)})" for operand in operands]
    return f"{word} {texts[0]}" if len(texts) == 1 else f" {word} ".join(texts)


def holds(formula, trace, at=0):
    """Whether a formula holds from a step on. A trace has the set of true labels of each step."""
    later = range(at, len(trace))
    match formula:
        case str():
            return at < len(trace) and formula in trace[at]
        case "!", a:
            return not holds(a, trace, at)
        case "X", a:
            return at + 1 < len(trace) and holds(a, trace, at + 1)
        case "F", a:
            return any(holds(a, trace, i) for i in later)
        case "G", a:
            return all(holds(a, trace, i) for i in later)
        case "&", a, b:
            return holds(a, trace, at) and holds(b, trace, at)
        case "|", a, b:
            return holds(a, trace, at) or holds(b, trace, at)
        case "->", a, b:
            return not holds(a, trace, at) or holds(b, trace, at)
    _, a, b = formula
    return any(holds(b, trace, i) and all(holds(a, trace, j) for j in range(at, i)) for i in later)
