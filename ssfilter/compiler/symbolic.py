"""A tape's expressions as CasADi expressions, whose derivatives ignore the branches that are not taken."""

import math
import operator
from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any

import casadi as ca
import numpy as np

from ssfilter.compiler.branch_conditions import (
    ALWAYS,
    Need,
    carries_derivative,
    either,
    find_needs,
    operand_needs,
)
from ssfilter.compiler.tape import Tape, operands
from ssfilter.model.traced import STEPPED

# The kinds of input by which anything is ever differentiated.
_DIFFERENTIABLE = frozenset(["parameter", "previous", "state", "latent"])

#: A 1 that CasADi cannot see through, and that `emit` takes out again.
UNIT = ca.SX.sym("unit")


def _only_if(condition: Any, value: Any) -> Any:
    """The value if the condition holds, and otherwise 0, even if the value is NaN.

    CasADi moves its own selections through products, which undoes a guard. So this is a product with a mask,
    which `emit` turns into a selection. Its derivatives have the same form, and the factors of `UNIT` keep
    them from being rewritten as quotients.
    """
    return UNIT * (ca.logic_and(condition, UNIT) * (UNIT * value))


def _guarded_root(square: Any) -> Any:
    """The square root, but with derivatives of 0 at 0, where they would be NaN.

    A column can make the square 0 whatever the parameters are, as no elapsed time does to a variance.
    """
    is_not_zero = ca.ne(square, 0)
    return _only_if(is_not_zero, ca.sqrt(_only_if(is_not_zero, square)))


_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "negative": operator.neg,
    "absolute": ca.fabs,
    "less": ca.lt,
    "seam": ca.lt,
    "less_equal": ca.le,
    "equal": ca.eq,
    "not_equal": ca.ne,
    "arctan2": ca.atan2,
    "logical_and": ca.logic_and,
    "logical_or": ca.logic_or,
    "logical_not": ca.logic_not,
    **{f"arc{name}": getattr(ca, f"a{name}") for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    "where": lambda test, yes, no: _only_if(test, yes) + _only_if(ca.logic_not(test), no),
    # CasADi would turn a product with a reciprocal, which is computed once, into a division in every lane.
    "divide": lambda a, b: (UNIT if a.is_one() else a) / b,
    # CasADi would simplify x != x to false.
    "isnan": lambda x: ca.logic_not(ca.le(x, math.inf)),
}


def _operate(op: str, args: list[Any]) -> Any:
    return (_FUNCTIONS.get(op) or getattr(ca, op))(*args)


def _values(
    tape: Tape, order: list[int], given: Mapping[str, Any], replaced: Mapping[str, Callable[..., Any]]
) -> dict[int, Any]:
    """The expression at each of these positions. `replaced` has any operations that are done another way."""
    values: dict[int, Any] = {}
    for position in order:
        op, *args = tape.instructions[position]
        if op == "input":
            values[position] = given[args[0]][args[1]]
        elif op == "constant":
            values[position] = ca.SX(float(args[0]))
        else:
            inputs = [values[arg] for arg in args]
            values[position] = replaced[op](*inputs) if op in replaced else _operate(op, inputs)
    return values


def to_casadi(tape: Tape, roots: np.ndarray, given: Mapping[str, Any], guard: bool = True) -> Any:
    """The roots as one column, with each kind of input replaced by the vector that `given` holds for it.

    Reverse-mode differentiation multiplies a zero by the partial derivatives of a branch not taken, and
    they may be NaN. With `guard`, each way out of such a branch passes through a selection on the
    branch's own condition, which stops the NaN in derivatives of any order.
    """
    order = tape.reachable(roots.flat)
    values = _values(tape, order, given, {})
    if guard and any(tape.instructions[position][0] in ("where", "sqrt") for position in order):
        values = _guarded(tape, roots, order, values)
    return ca.vertcat(ca.SX(0, 1), *(values[root] for root in roots.flat))


def to_plain_casadi(tape: Tape, roots: np.ndarray, given: Mapping[str, Any]) -> Any:
    """As `to_casadi`, for CasADi itself to evaluate. It has true selections, and no `UNIT`."""
    own = {"where": ca.if_else, "divide": operator.truediv}
    values = _values(tape, tape.reachable(roots.flat), given, own)
    return ca.vertcat(*(values[root] for root in roots.flat))


def _guarded(tape: Tape, roots: np.ndarray, order: list[int], unguarded: dict[int, Any]) -> dict[int, Any]:
    """The values again, with `_only_if` on each operand that is used under a narrower need than its own."""
    kinds = tape.input_kinds(order)

    def relax(position: int, need: Need) -> Need:
        if not operands(tape.instructions[position]):
            return ALWAYS
        if kinds[position] != {"parameter"}:
            return need
        # What depends on parameters alone is computed once for all lanes, so only they may switch it off.
        terms = (frozenset(part for part in term if kinds[part[0]] == {"parameter"}) for term in need)
        return reduce(either, (frozenset([term]) for term in terms))

    conditions: dict[Need, Any] = {}

    def condition(need: Need) -> Any:
        if need not in conditions:
            terms = sorted(sorted(term) for term in need)
            tests = (
                [unguarded[at] if truth else ca.logic_not(unguarded[at]) for at, truth in t] for t in terms
            )
            conditions[need] = reduce(ca.logic_or, (reduce(ca.logic_and, test) for test in tests))
        return conditions[need]

    needs = find_needs(tape, roots.flat, carries_derivative, relax)
    values = dict(unguarded)
    for position in order:
        instruction = tape.instructions[position]
        if position not in needs or not operands(instruction) or instruction[0] in STEPPED:
            continue
        args = []
        for number, (operand, need) in enumerate(operand_needs(instruction, needs[position])):
            if not carries_derivative(instruction, number):
                args.append(unguarded[operand])
            elif needs[position] != ALWAYS and need != needs[operand] and kinds[operand] & _DIFFERENTIABLE:
                args.append(_only_if(condition(need), values[operand]))
            else:
                args.append(values[operand])
        if instruction[0] == "sqrt" and "column" in kinds[position] and kinds[position] & _DIFFERENTIABLE:
            values[position] = _guarded_root(*args)
        else:
            values[position] = _operate(instruction[0], args)
    return values
