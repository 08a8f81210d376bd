"""Events such as "depletion < 0.3 and growth > 0.2", which are read and never run as code."""

import ast
import operator
import re
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from ssfilter.errors import InputError, choices

#: From a name, and the text in each pair of brackets after it, to its draws.
Lookup = Callable[[str, list[str]], np.ndarray]

_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
}
_FUNCTIONS = {"log": np.log, "exp": np.exp, "sqrt": np.sqrt, "abs": np.abs}
# A name, which needs backquotes if it has spaces or signs, and the brackets after it. Not a function's.
_NAME = re.compile(r"(?<![\w.])(?:`([^`]*)`|(?!(?:and|or|not)\b)([^\W\d]\w*)\b(?!\s*\())((?:\[[^\]]*\])*)")


def _value(node: ast.expr, draws: list[np.ndarray]) -> Any:
    match node:
        case ast.Constant(value=int() | float() as number):
            return np.float64(number)
        case ast.Name(id=name):
            return draws[int(name[1:])]
        case ast.Call(func=ast.Name(id=name), args=[argument], keywords=[]) if name in _FUNCTIONS:
            return _FUNCTIONS[name](_value(argument, draws))
        case ast.UnaryOp(op=op) if type(op) in _OPERATORS:
            return _OPERATORS[type(op)](_value(node.operand, draws))
        case ast.BinOp(op=op) if type(op) in _OPERATORS:
            return _OPERATORS[type(op)](_value(node.left, draws), _value(node.right, draws))
    raise SyntaxError


def _truth(node: ast.expr, draws: list[np.ndarray]) -> Any:
    """1, 0, or NaN where a side of a comparison is undefined."""
    match node:
        case ast.BoolOp(op=op, values=values):
            return reduce(
                np.minimum if isinstance(op, ast.And) else np.maximum, (_truth(x, draws) for x in values)
            )
        case ast.UnaryOp(op=ast.Not()):
            return 1 - _truth(node.operand, draws)
        case ast.Compare(ops=ops) if all(type(op) in _OPERATORS for op in ops):
            sides = [_value(side, draws) for side in (node.left, *node.comparators)]
            each = (
                np.where(np.isnan(left) | np.isnan(right), np.nan, _OPERATORS[type(op)](left, right))
                for op, left, right in zip(ops, sides, sides[1:], strict=False)
            )
            return reduce(np.minimum, each)
    raise SyntaxError


def outcomes(event: str, lookup: Lookup) -> np.ndarray:
    """Whether the event happens in each draw, as 1 or 0."""
    if not isinstance(event, str):
        raise InputError(f'An event must be text, such as "growth > 0.2", and is {event!r}.')
    draws: list[np.ndarray] = []

    def placeholder(match: re.Match[str]) -> str:
        draws.append(lookup(match[2] or match[1], re.findall(r"\[([^\]]*)\]", match[3])))
        return f"_{len(draws) - 1}"

    try:
        text = _NAME.sub(placeholder, event).replace("^", "**").strip()
        with np.errstate(all="ignore"):
            found = _truth(ast.parse(text, mode="eval").body, draws)
        if not draws:
            raise SyntaxError
    except InputError as error:
        raise InputError(f"In the event {event!r}: {error}") from None
    except (SyntaxError, ValueError, OverflowError, RecursionError, MemoryError):
        raise InputError(
            f'The event {event!r} must compare quantities, as "growth > 0.2" does. It may use + - * / ^, '
            f"{', '.join(_FUNCTIONS)}, and the words and, or and not."
        ) from None
    if undefined := int(np.isnan(found).sum()):
        raise InputError(f"The event {event!r} is undefined (NaN) in {undefined:,} of {found.size:,} draws.")
    return found


def _label_text(label: Any) -> str:
    parts = label if isinstance(label, tuple) else (label,)
    return ",".join(
        x if isinstance(x, str) else str(x).removesuffix(" 00:00:00").removesuffix(".0") for x in parts
    )


def row_of(time: pd.Index, label: str | None) -> int:
    """The position of the row with this label, which in a panel is "group,time"; or else of the last."""
    if label is None:
        if time.nlevels > 1:
            raise InputError(
                f"a panel has no one last row. Name it in brackets, as [{_label_text(time[-1])}]."
            )
        return len(time) - 1
    texts, parts = (
        [_label_text(one) for one in time],
        [part.strip().strip("'\"") for part in label.split(",")],
    )
    forms = (label, ",".join(parts), ",".join(parts).removesuffix(".0"))
    if (wanted := next((form for form in forms if form in texts), None)) is None:
        raise InputError(f"there is no row {label!r}. They run from {texts[0]} to {texts[-1]}.")
    return len(texts) - 1 - texts[::-1].index(wanted)


def resolved(
    name: str, brackets: list[str], parameters: list[str], of_rows: list[str]
) -> tuple[str, str | None]:
    """The parameter or the quantity by row that is meant, and the label of any row that is named."""

    def with_brackets(parts: list[str]) -> str:
        return name + "".join(f"[{part}]" for part in parts)

    whole, shorter = with_brackets(brackets), with_brackets(brackets[:-1])
    if whole in parameters or whole in of_rows:
        return whole, None
    if brackets and shorter in of_rows:
        return shorter, brackets[-1]
    raise InputError(f"there is no quantity {whole!r}. {choices(whole, [*of_rows, *parameters])}")
