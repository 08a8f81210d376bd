"""Substitution, differentiation and inversion of traced expressions.

`Transformed` uses them to find the density and the moments of a function of a noise. The derivatives that
engines need are taken in `compiler/`.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from ssfilter.model.faults import Fault
from ssfilter.model.traced import STEPPED, Traced, TracedArray, apply, as_array, where

_serial_numbers = itertools.count()

# For y = f(x): the derivative dy/dx, as a function of x and y.
_UNARY_DERIVATIVES: dict[str, Callable[[Any, Any], Any]] = {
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
# For y = f(a, b): the partial derivatives (dy/da, dy/db), as a function of a, b and y.
_BINARY_DERIVATIVES: dict[str, Callable[[Any, Any, Any], tuple[Any, Any]]] = {
    "add": lambda a, b, y: (1.0, 1.0),
    "subtract": lambda a, b, y: (1.0, -1.0),
    "multiply": lambda a, b, y: (b, a),
    "divide": lambda a, b, y: (np.reciprocal(b), -y / b),
    "power": lambda a, b, y: (b * a ** (b - 1), y * apply("log", a)),
    "arctan2": lambda a, b, y: (b / (a * a + b * b), -a / (a * a + b * b)),
}
# For y = f(x): x as a function of y. It is NaN where y is outside the range of f.
_UNARY_INVERSES: dict[str, Callable[[Any], Any]] = {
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
# For y = f(a, b): a as a function of y and b, and then b as a function of y and a.
_BINARY_INVERSES: dict[str, tuple[Callable[[Any, Any], Any], Callable[[Any, Any], Any]]] = {
    "add": (np.subtract, np.subtract),
    "subtract": (np.add, lambda y, a: a - y),
    "multiply": (np.divide, np.divide),
    "divide": (np.multiply, lambda y, a: a / y),
    "power": (lambda y, b: np.exp(np.log(y) / b), lambda y, a: np.log(y) / np.log(a)),
}


def unknowns(count: int) -> TracedArray:
    """A vector of new placeholders. `substitute` must replace them before an expression is compiled."""
    return as_array([Traced("input", ("unknown", next(_serial_numbers))) for _ in range(count)])


def nodes(roots: Iterable[Any]) -> Iterator[Traced]:
    """Every node of these expressions, once, in topological order: each comes after its operands."""
    visited: set[int] = set()
    stack = [root for root in roots if type(root) is Traced]
    while stack:
        waiting = [arg for arg in stack[-1].args if type(arg) is Traced and id(arg) not in visited]
        if waiting:
            stack += waiting
            continue
        node = stack.pop()
        if id(node) not in visited:
            visited.add(id(node))
            yield node


def kinds_read(*expressions: Any) -> set[str]:
    """The kinds of input, such as "column" or "parameter", that any of the expressions depends on."""
    return {node.args[0] for node in nodes(expressions) if node.op == "input"}


def inputs_read(expressions: Any, kind: str) -> set[int]:
    """The positions of the inputs of this kind that an array of expressions depends on."""
    leaves = (node for node in nodes(as_array(expressions).flat) if node.op == "input")
    return {leaf.args[1] for leaf in leaves if leaf.args[0] == kind}


def with_inputs(expressions: Any, **given: Any) -> Any:
    """A copy of an array of expressions, in which `given[kind][position]` replaces each such input."""
    array = as_array(expressions)
    old = [node for node in nodes(array.flat) if node.op == "input" and node.args[0] in given]
    return substitute(array, as_array(old), [given[leaf.args[0]][leaf.args[1]] for leaf in old])


def indices(expressions: Any) -> list[Any]:
    """Whatever an array of expressions uses as the index of a vector or a matrix."""
    first_choices = (node for node in nodes(as_array(expressions).flat) if node.op == "where")
    return [node.args[0].args[0] for node in first_choices if getattr(node.args[2], "op", None) == "fault"]


def first_nonzero(numbers: Iterable[Any]) -> Any:
    """An expression for the first of these that is not 0, or else 0."""
    result: Any = 0.0
    for number in reversed({id(number): number for number in numbers}.values()):
        result = number if type(result) is float and not result else apply("where", number, number, result)
    return result


def is_only_in_branches(leaf: Traced, expressions: Any) -> bool:
    """Whether the expressions read the leaf, but only where some `where` takes one of its branches."""
    roots, always = as_array(expressions).ravel().tolist(), {id(leaf)}
    for node in nodes(roots):
        reads = [id(arg) in always for arg in node.args]
        if reads[0] or all(reads[1:]) if node.op == "where" else any(reads):
            always.add(id(node))
    return always.isdisjoint(map(id, roots)) and any(node is leaf for node in nodes(roots))


def fault_number(expressions: Any, faults: list[Fault], of_nodes: Mapping[int, Any] | None = None) -> Any:
    """An expression for which fault makes any of these NaN: its position in `faults` from 1, or 0 for none.

    New faults are appended to that list. One in a branch that is not taken does not count. `of_nodes` has,
    by its id, the same number for any node that depends on more than its operands show.
    """
    roots, numbers = as_array(expressions).ravel().tolist(), dict(of_nodes or {})
    for node in nodes(roots):
        if node.op == "fault":
            if node.args[0] not in faults:
                faults.append(node.args[0])
            numbers[id(node)] = faults.index(node.args[0]) + 1.0
        elif node.op != "input" and id(node) not in numbers and any(id(arg) in numbers for arg in node.args):
            of_args = [numbers.get(id(arg), 0.0) for arg in node.args]
            if node.op == "where":
                of_args[1:] = [
                    of_args[1] if of_args[1] is of_args[2] else apply("where", node.args[0], *of_args[1:])
                ]
            numbers[id(node)] = first_nonzero(of_args)
    return first_nonzero(numbers.get(id(root), 0.0) for root in roots)


def substitute(expressions: Any, old: TracedArray, new: Any) -> Any:
    """A copy of an array of expressions, with each element of `old` replaced by that of `new`."""
    replacements = dict(zip(map(id, old.flat), as_array(new).flat, strict=True))
    for node in nodes(expressions.flat):
        if any(id(arg) in replacements for arg in node.args):
            replacements[id(node)] = apply(node.op, *(replacements.get(id(arg), arg) for arg in node.args))
    return as_array([replacements.get(id(item), item) for item in expressions.flat]).reshape(
        expressions.shape
    )


def derivative(expressions: Any, by: Traced) -> TracedArray:
    """The derivative of each element of a vector with respect to `by`, by forward-mode differentiation.

    It is the float 0 for an element that does not depend on `by`.
    """
    derivatives: dict[int, Any] = {id(by): 1.0}
    for node in nodes(expressions):
        if node.op in STEPPED or not any(id(arg) in derivatives for arg in node.args):
            continue
        inner = [derivatives.get(id(arg), 0.0) for arg in node.args]
        if node.op == "where":
            derivatives[id(node)] = apply("where", node.args[0], *inner[1:])
        elif node.op in _UNARY_DERIVATIVES:
            derivatives[id(node)] = _UNARY_DERIVATIVES[node.op](node.args[0], node) * inner[0]
        else:
            with np.errstate(all="ignore"):
                outer = _BINARY_DERIVATIVES[node.op](node.args[0], node.args[1], node)
            derivatives[id(node)] = apply("multiply", outer[0], inner[0]) + apply(
                "multiply", outer[1], inner[1]
            )
    return as_array([derivatives.get(id(item), 0.0) for item in expressions])


def depends(expression: Any, on: Iterable[Traced]) -> bool:
    """Whether the expression contains any of the nodes `on`."""
    wanted = set(map(id, on))
    return any(id(node) in wanted for node in nodes([expression]))


def _is_guarded_power(node: Traced) -> bool:
    """Whether this is the `where` that `traced._power` puts around a power, in case its base is zero."""
    if node.op != "where" or [getattr(arg, "op", arg) for arg in node.args] != ["logical_and", 0.0, "power"]:
        return False
    return getattr(node.args[0].args[0], "op", None) == "seam"


def solve(expression: Any, unknown: Traced, value: Traced) -> Any:
    """Solve `expression = value` for the unknown, by undoing the operations from the outermost inwards.

    The result is None unless the unknown occurs just once, and each operation on it has an inverse.
    """
    while expression is not unknown:
        if type(expression) is not Traced:
            return None
        if _is_guarded_power(expression):
            expression = expression.args[2]
        with_unknown = [k for k, arg in enumerate(expression.args) if depends(arg, [unknown])]
        if len(with_unknown) != 1:
            return None
        position = with_unknown[0]
        if expression.op in _UNARY_INVERSES:
            value = _UNARY_INVERSES[expression.op](value)
        elif expression.op in _BINARY_INVERSES:
            other_operand = expression.args[1 - position]
            with np.errstate(all="ignore"):
                value = _BINARY_INVERSES[expression.op][position](value, other_operand)
        else:
            return None
        expression = expression.args[position]
    return value
