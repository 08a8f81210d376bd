"""Turn a kernel's definition into LLVM code: a loop over lanes.

    void kernel(count, stride, a pointer for each described input, out)

A per-lane input, and `out`, hold one row of `stride` numbers for each quantity, with a column for each of the
`count` lanes. The loop runs past `count` to the end of a vector. Whatever depends on shared inputs alone is
computed once, before the loop. A kernel with no per-lane input has no loop, and its output is contiguous.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import casadi as ca

from ssfilter.compiler import vector_math
from ssfilter.compiler.description import Definition, KernelDescription
from ssfilter.compiler.llvm_code import INTRINSICS, CodeWriter
from ssfilter.compiler.symbolic import UNIT

_ARITHMETIC: dict[int, Callable[..., str]] = {
    ca.OP_ADD: CodeWriter.add,
    ca.OP_SUB: CodeWriter.sub,
    ca.OP_MUL: CodeWriter.mul,
    ca.OP_DIV: CodeWriter.div,
    ca.OP_NEG: CodeWriter.neg,
    ca.OP_ASSIGN: lambda code, x: x,
    ca.OP_SQ: lambda code, x: code.mul(x, x),
    ca.OP_TWICE: lambda code, x: code.add(x, x),
    ca.OP_INV: lambda code, x: code.div(1.0, x),
    ca.OP_SIGN: lambda code, x: code.select(code.compare("one", x, 0.0), code.call("copysign", 1.0, x), x),
}
_COMPARISONS = {ca.OP_LT: "olt", ca.OP_LE: "ole", ca.OP_EQ: "oeq", ca.OP_NE: "une"}
_LOGIC = {ca.OP_AND: "and", ca.OP_OR: "or"}
_CALLS = {ca.OP_CONSTPOW: "pow"} | {
    getattr(ca, f"OP_{name.upper()}"): name
    for name in (
        *("sqrt", "fabs", "floor", "ceil", "copysign", "exp", "expm1", "log", "log1p", "pow", "erf"),
        *("sin", "cos", "tan", "asin", "acos", "atan", "atan2"),
        *("sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
    )
}
# In nanoseconds for a lane: simple arithmetic, a call to the C library, and the functions that are neither.
_STEP_COST, _LIBRARY_COST = 0.12, 15.0
_CALL_COSTS = dict.fromkeys(vector_math.FUNCTIONS, 2.5) | dict.fromkeys(INTRINSICS, 0.3)
# In a loop of fewer instructions than this, each waits for the last, so several vectors go side by side.
_SHORT_BODY, _SHORT_BODY_LANES = 200, 16


@dataclass(frozen=True)
class _Value:
    """A constant, or the name that a writer gave to a result. A flag stands for the number 0 or 1."""

    name: Any
    code: CodeWriter | None = None
    is_flag: bool = False
    #: A flag that selects what it multiplies; see `symbolic._only_if`.
    is_mask: bool = False


_UNIT = _Value(1.0)


class _Emitter:
    """Translates CasADi's instructions. Each goes before the loop if it can, and else inside it."""

    def __init__(self, is_per_lane: list[bool], lanes: int) -> None:
        self.is_per_lane = is_per_lane
        self.cost = 0.0
        #: How many operations go before the loop.
        self.shared_operations = 0
        self.before = CodeWriter(1)
        self.loop = CodeWriter(lanes) if any(is_per_lane) else self.before

    def number(self, value: _Value, code: CodeWriter) -> str:
        """The value as a number that `code` can use. One from before the loop is copied to every lane."""
        if value.code is None:
            return code.value(value.name)
        name = value.code.select(value.name, 1.0, 0.0) if value.is_flag else value.name
        if value.code is code:
            return name
        one = self.before(f"insertelement {code.real} poison, double {name}, i32 0")
        return self.before(
            f"shufflevector {code.real} {one}, {code.real} poison, <{code.lanes} x i32> zeroinitializer"
        )

    def flag(self, value: _Value, code: CodeWriter) -> str:
        """The value as a flag that `code` can use: whether it differs from 0."""
        if value.is_flag and value.code is code:
            return value.name
        return code.compare("une", self.number(value, code), 0.0)

    def address(self, base: str, index: int, code: CodeWriter) -> str:
        """A pointer to element `index` of a vector; or in the loop, to this lane of row `index`."""
        offset = index if code is self.before else code(f"add i64 {code(f'mul i64 %stride, {index}')}, %lane")
        return code(f"getelementptr double, ptr {base}, i64 {offset}")

    def load(self, slot: int, index: int) -> _Value:
        """Number `index` of the input in this position. `UNIT` comes after the described inputs."""
        if slot == len(self.is_per_lane):
            return _UNIT
        code = self.loop if self.is_per_lane[slot] else self.before
        return _Value(code(f"load {code.real}, ptr {self.address(f'%in{slot}', index, code)}, align 8"), code)

    def store(self, index: int, value: _Value) -> None:
        number, address = self.number(value, self.loop), self.address("%out", index, self.loop)
        self.loop.lines.append(f"store {self.loop.real} {number}, ptr {address}, align 8")

    def operate(self, op: int, args: list[_Value]) -> _Value:
        """Write one of CasADi's operations. Products with `UNIT` vanish, and those with a mask select."""
        code = self.loop if any(arg.code is self.loop for arg in args) else self.before
        if code is self.loop:
            self.cost += _CALL_COSTS.get(_CALLS[op], _LIBRARY_COST) if op in _CALLS else _STEP_COST
        else:
            self.shared_operations += 1
        if op in (ca.OP_MUL, ca.OP_AND, ca.OP_SQ):
            if args[-1] is _UNIT or (args[0] is not _UNIT and args[-1].is_mask):
                args = args[::-1]
            if args[0] is _UNIT and op == ca.OP_AND:
                return _Value(self.flag(args[1], code), code, is_flag=True, is_mask=True)
            if args[0] is _UNIT:
                return args[-1]
        if op == ca.OP_IF_ELSE_ZERO or (op == ca.OP_MUL and args[0].is_mask):
            return _Value(code.select(self.flag(args[0], code), self.number(args[1], code), 0.0), code)
        if op == ca.OP_NOT:
            return _Value(code.negate(self.flag(args[0], code)), code, is_flag=True)
        if op in _LOGIC:
            return _Value(code.logic(_LOGIC[op], *(self.flag(arg, code) for arg in args)), code, is_flag=True)
        numbers = [self.number(arg, code) for arg in args]
        if op in _COMPARISONS:
            return _Value(code.compare(_COMPARISONS[op], *numbers), code, is_flag=True)
        if op in _ARITHMETIC:
            return _Value(_ARITHMETIC[op](code, *numbers), code)
        vectorised = vector_math.FUNCTIONS.get(_CALLS[op])
        if vectorised and code.lanes > 1:
            return _Value(vectorised(code, *numbers), code)
        return _Value(code.call(_CALLS[op], *numbers), code)

    def module(self) -> str:
        """The text of the whole function."""
        lines = list(self.before.lines)
        if self.loop is not self.before:
            lines += ["br label %loop", "loop:", "%lane = phi i64 [0, %entry], [%next, %loop]"]
            lines += [*self.loop.lines, f"%next = add i64 %lane, {self.loop.lanes}"]
            lines += ["%more = icmp slt i64 %next, %count", "br i1 %more, label %loop, label %done", "done:"]
        pointers = ", ".join(f"ptr %in{slot}" for slot in range(len(self.is_per_lane)))
        head = f"define void @kernel(i64 %count, i64 %stride, {pointers}, ptr noalias %out) nounwind {{"
        declarations = sorted(self.before.declarations | self.loop.declarations)
        return "\n".join([*declarations, head, "entry:", *lines, "ret void", "}"])


def _translated(function: ca.Function, is_per_lane: list[bool], lanes: int) -> _Emitter:
    emitter = _Emitter(is_per_lane, lanes)
    registers: dict[int, _Value] = {}
    for k in range(function.n_instructions()):
        op = function.instruction_id(k)
        sources, targets = function.instruction_input(k), function.instruction_output(k)
        if op == ca.OP_OUTPUT:
            emitter.store(targets[1], registers[sources[0]])
        elif op == ca.OP_CONST:
            registers[targets[0]] = _Value(function.instruction_constant(k))
        elif op == ca.OP_INPUT:
            registers[targets[0]] = emitter.load(*sources)
        else:
            registers[targets[0]] = emitter.operate(op, [registers[source] for source in sources])
    return emitter


def emit(description: KernelDescription, definition: Definition, width: int) -> tuple[str, float]:
    """The LLVM code, and a lane's cost in nanoseconds. A vector register holds `width` numbers."""
    inputs = [definition.inputs[one.name] for one in description.inputs]
    output = ca.vertcat(*(definition.output_column(one.name) for one in description.outputs))
    function = ca.Function("kernel", [*inputs, UNIT], [ca.densify(ca.cse(output))])
    is_per_lane = [one.is_per_lane for one in description.inputs]
    emitter = _translated(function, is_per_lane, width)
    if any(is_per_lane) and function.n_instructions() - emitter.shared_operations < _SHORT_BODY:
        emitter = _translated(function, is_per_lane, _SHORT_BODY_LANES)
    return emitter.module(), emitter.cost
