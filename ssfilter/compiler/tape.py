"""An expression graph as a list of instructions, in which equal expressions appear once."""

import hashlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ssfilter.model.traced import Traced, as_array, numpy_function

#: ("input", kind, position), ("constant", text), or an operation and the positions of its operands.
Instruction = tuple[Any, ...]


def inputs(kind: str, size: int) -> Any:
    """A vector of traced numbers that stand for the inputs of this kind, such as "state"."""
    return as_array([Traced("input", (kind, position)) for position in range(size)])


def operands(instruction: Instruction) -> tuple[int, ...]:
    """The positions on the tape that the instruction reads."""
    return () if instruction[0] in ("input", "constant") else instruction[1:]


class Tape:
    """Instructions in an order in which they can be evaluated. An expression is known by its position."""

    def __init__(self) -> None:
        self.instructions: list[Instruction] = []
        self._positions: dict[Instruction, int] = {}
        self._recorded: dict[int, int] = {}
        # Holding the expressions keeps the ids of their nodes from being reused.
        self._roots: list[Traced] = []
        self._reached: dict[frozenset[int], list[int]] = {}
        #: The `_order` of each set of roots that `evaluate` has had.
        self._orders: dict[bytes, dict[int, list[int]]] = {}

    def copy(self) -> "Tape":
        tape = Tape()
        tape.instructions, tape._positions = list(self.instructions), dict(self._positions)
        return tape

    def record(self, values: Any) -> np.ndarray:
        """Add expressions. The result has their shape, and holds their positions."""
        if type(values) is Traced:
            return np.array(self._record(values), dtype=np.int64)
        array = as_array(values)
        return np.array([*map(self._record, array.ravel().tolist())], dtype=np.int64).reshape(array.shape)

    def _intern(self, instruction: Instruction) -> int:
        """The instruction's position. It is appended unless an equal one is there already."""
        position = self._positions.setdefault(instruction, len(self.instructions))
        if position == len(self.instructions):
            self.instructions.append(instruction)
        return position

    def _record(self, root: Any) -> int:
        if type(root) is not Traced:
            return self._intern(("constant", repr(root)))
        recorded, stack, intern = self._recorded, [root], self._intern
        if (position := recorded.get(id(root))) is not None:
            return position
        self._roots.append(root)
        while stack:  # a loop, because a long sum is deeper than Python's stack
            node = stack[-1]
            op = node.op
            if op == "input":
                position = intern((op, *node.args))
            elif op == "fault":
                position = intern(("constant", "nan"))
            else:
                instruction: list[Any] = [op]
                for arg in node.args:
                    if type(arg) is not Traced:
                        instruction.append(intern(("constant", repr(arg))))
                    elif (position := recorded.get(id(arg))) is None:
                        stack.append(arg)
                    else:
                        instruction.append(position)
                if len(instruction) <= len(node.args):
                    continue
                position = intern(tuple(instruction))
            recorded[id(stack.pop())] = position
        return recorded[id(root)]

    def reachable(self, roots: Iterable[int]) -> list[int]:
        """The positions of the roots and of all that they depend on, in rising order."""
        key = frozenset(map(int, roots))
        if key not in self._reached:
            reached, stack = set(key), list(key)
            while stack:
                for operand in operands(self.instructions[stack.pop()]):
                    if operand not in reached:
                        reached.add(operand)
                        stack.append(operand)
            self._reached[key] = sorted(reached)
        return self._reached[key].copy()

    def inputs_read(self, roots: Iterable[int], kind: str) -> list[int]:
        """The positions of the inputs of this kind that the roots depend on."""
        needed = (self.instructions[at] for at in self.reachable(roots))
        return [instruction[2] for instruction in needed if instruction[:2] == ("input", kind)]

    def input_kinds(self, order: list[int]) -> dict[int, frozenset[str]]:
        """For each instruction in `order`, the kinds of input that it depends on."""
        kinds: dict[int, frozenset[str]] = {}
        for position in order:
            instruction = self.instructions[position]
            kind = frozenset(instruction[1:2] if instruction[0] == "input" else ())
            kinds[position] = kind.union(*(kinds[operand] for operand in operands(instruction)))
        return kinds

    def _order(self, roots: np.ndarray) -> dict[int, list[int]]:
        """The positions that the roots need, each with those whose values are not needed after it."""
        order: dict[int, list[int]] = {position: [] for position in self.reachable(roots.flat)}
        last_reader = {read: at for at in order for read in operands(self.instructions[at])}
        for read in last_reader.keys() - set(roots.flat):
            order[last_reader[read]].append(read)
        return order

    def evaluate(self, roots: np.ndarray, given: Mapping[str, Any], *lanes: int) -> np.ndarray:
        """The roots' values, computed by NumPy. It suits work that is done once, since nothing is compiled.

        `given[kind][position]` is the value of an input, and must broadcast to the shape `lanes`. The
        result has the shape (*roots.shape, *lanes).
        """
        values: dict[int, Any] = {}
        if (key := roots.tobytes()) not in self._orders:
            self._orders[key] = self._order(roots)
        with np.errstate(all="ignore"):
            for position, done_with in self._orders[key].items():
                op, *args = self.instructions[position]
                if op == "input":
                    values[position] = given[args[0]][args[1]]
                elif op == "constant":
                    values[position] = float(args[0])
                else:
                    value = numpy_function(op)(*[values[arg] for arg in args])
                    values[position] = value if getattr(value, "dtype", None) == np.float64 else value * 1.0
                # With many lanes, fresh memory takes longer than the arithmetic.
                for read in done_with:
                    del values[read]
        result = np.empty((roots.size, *lanes))
        for row, root in zip(result, roots.flat, strict=True):
            row[:] = values[root]
        return result.reshape(*roots.shape, *lanes)


@dataclass(frozen=True)
class View:
    """Named expressions, as positions on a tape."""

    tape: Tape
    outputs: dict[str, np.ndarray]

    @classmethod
    def of(cls, expressions: Mapping[str, Any], tape: Tape | None = None) -> "View":
        """Record these arrays of traced numbers, on a new tape unless one is given."""
        tape = tape or Tape()
        return cls(tape, {name: tape.record(value) for name, value in expressions.items()})

    @cached_property
    def digest(self) -> str:
        """A hash that is the same for models with the same formulas, in any process."""
        outputs = {name: positions.tolist() for name, positions in self.outputs.items()}
        return hashlib.sha256(repr((self.tape.instructions, outputs)).encode()).hexdigest()

    def evaluate(self, name: str, given: Mapping[str, Any], *lanes: int) -> np.ndarray:
        """The values of one output; see `Tape.evaluate`."""
        return self.tape.evaluate(self.outputs[name], given, *lanes)
