"""Substitution, differentiation and inversion of traced expressions, for laws that transform a noise."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from ssfilter.model.traced import STEPPED, Traced, TracedArray, apply, as_array, where

_serials = itertools.count()

# The derivative by the operand x, given x and the result y.
_SLOPES: dict[str, Callable[[Any, Any], Any]] = {
    "negative": lambda x, y: -1.0,
    "absolute": lambda x, y: np.sign(x),
    "sqrt": lambda x, y: 0.5 / y,
    "exp": lambda x, y: y,
    "expm1": lambda x, y: y + 1,
    "log": lambda x, y: 1 / x,
    "log1p": lambda x, y: 1 / (1 + x),
    "sin": lambda x, y: np.cos(x),
    "cos": lambda x, y: -np.sin(x),
    "tan": lambda x, y: 1 + y * y,
    "arcsin": lambda x, y: 1 / np.sqrt(1 - x * x),
    "arccos": lambda x, y: -1 / np.sqrt(1 - x * x),
    "arctan": lambda x, y: 1 / (1 + x * x),
    "sinh": lambda x, y: np.cosh(x),
    "cosh": lambda x, y: np.sinh(x),
    "tanh": lambda x, y: 1 - y * y,
    "arcsinh": lambda x, y: 1 / np.sqrt(x * x + 1),
    "arccosh": lambda x, y: 1 / np.sqrt(x * x - 1),
    "arctanh": lambda x, y: 1 / (1 - x * x),
    "erf": lambda x, y: 2 / math.sqrt(math.pi) * np.exp(-x * x),
}
# The derivatives by both operands, given them and the result.
_PAIRED_SLOPES: dict[str, Callable[[Any, Any, Any], tuple[Any, Any]]] = {
    "add": lambda a, b, y: (1.0, 1.0),
    "subtract": lambda a, b, y: (1.0, -1.0),
    "multiply": lambda a, b, y: (b, a),
    "divide": lambda a, b, y: (np.reciprocal(b), -y / b),
    "power": lambda a, b, y: (b * a ** (b - 1), y * apply("log", a)),
    "arctan2": lambda a, b, y: (b / (a * a + b * b), -a / (a * a + b * b)),
}
# The operand, given the result y; NaN where no operand gives it.
_INVERSES: dict[str, Callable[[Any], Any]] = {
    "negative": np.negative,
    "exp": np.log,
    "log": np.exp,
    "expm1": np.log1p,
    "log1p": np.expm1,
    "sinh": np.arcsinh,
    "arcsinh": np.sinh,
    "tanh": np.arctanh,
    "arctanh": np.tanh,
    "sqrt": lambda y: where(y >= 0, y * y, math.nan),
    "arctan": lambda y: where(abs(y) < math.pi / 2, np.tan(y), math.nan),
}
# The first operand and the second, each given the result and the other.
_PAIRED_INVERSES: dict[str, tuple[Callable[[Any, Any], Any], Callable[[Any, Any], Any]]] = {
    "add": (np.subtract, np.subtract),
    "subtract": (np.add, lambda y, a: a - y),
    "multiply": (np.divide, np.divide),
    "divide": (np.multiply, lambda y, a: a / y),
    "power": (lambda y, b: np.exp(np.log(y) / b), lambda y, a: np.log(y) / np.log(a)),
}


def unknowns(count: int) -> TracedArray:
    """Fresh numbers, to be replaced before an expression is recorded."""
    return as_array([Traced("input", ("unknown", next(_serials))) for _ in range(count)])


def _nodes(roots: Iterable[Any]) -> Iterator[Traced]:
    """Every node under the roots, each after its operands."""
    done: set[int] = set()
    stack = [root for root in roots if type(root) is Traced]
    while stack:
        waiting = [arg for arg in stack[-1].args if type(arg) is Traced and id(arg) not in done]
        if waiting:
            stack += waiting
        elif id(node := stack.pop()) not in done:
            done.add(id(node))
            yield node


def kinds_read(expression: Any) -> set[str]:
    """The kinds of input that one expression depends on."""
    return {node.args[0] for node in _nodes([expression]) if node.op == "input"}


def substitute(expressions: Any, old: TracedArray, new: Any) -> Any:
    changed = dict(zip(map(id, old.flat), as_array(new).flat, strict=True))
    for node in _nodes(expressions.flat):
        if any(id(arg) in changed for arg in node.args):
            changed[id(node)] = apply(node.op, *(changed.get(id(arg), arg) for arg in node.args))
    return as_array([changed.get(id(item), item) for item in expressions.flat]).reshape(expressions.shape)


def derivative(expressions: Any, by: Traced) -> TracedArray:
    """Of each element of a vector. One that does not depend on `by` is the float 0."""
    slopes: dict[int, Any] = {id(by): 1.0}
    for node in _nodes(expressions):
        if node.op in STEPPED or not any(id(arg) in slopes for arg in node.args):
            continue
        inner = [slopes.get(id(arg), 0.0) for arg in node.args]
        if node.op == "where":
            slopes[id(node)] = apply("where", node.args[0], *inner[1:])
        elif node.op in _SLOPES:
            slopes[id(node)] = _SLOPES[node.op](node.args[0], node) * inner[0]
        else:
            with np.errstate(all="ignore"):
                outer = _PAIRED_SLOPES[node.op](node.args[0], node.args[1], node)
            slopes[id(node)] = apply("multiply", outer[0], inner[0]) + apply("multiply", outer[1], inner[1])
    return as_array([slopes.get(id(item), 0.0) for item in expressions])


def depends(expression: Any, on: Iterable[Traced]) -> bool:
    wanted = set(map(id, on))
    return any(id(node) in wanted for node in _nodes([expression]))


def _is_guarded_power(node: Traced) -> bool:
    """The tracer wraps a power in a selection, for where its base is zero."""
    if node.op != "where" or [getattr(arg, "op", arg) for arg in node.args] != ["logical_and", 0.0, "power"]:
        return False
    return getattr(node.args[0].args[0], "op", None) == "seam"


def solve(expression: Any, unknown: Traced, value: Traced) -> Any:
    """The unknown at which the expression has this value, or None unless each step can be undone."""
    while expression is not unknown:
        if type(expression) is not Traced:
            return None
        if _is_guarded_power(expression):
            expression = expression.args[2]
        carriers = [k for k, arg in enumerate(expression.args) if depends(arg, [unknown])]
        if len(carriers) == 1 and expression.op in _INVERSES:
            value = _INVERSES[expression.op](value)
        elif len(carriers) == 1 and expression.op in _PAIRED_INVERSES:
            with np.errstate(all="ignore"):
                value = _PAIRED_INVERSES[expression.op][carriers[0]](value, expression.args[1 - carriers[0]])
        else:
            return None
        expression = expression.args[carriers[0]]
    return value
