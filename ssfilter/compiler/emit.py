"""Turn a kernel's definition into an LLVM loop over lanes.

    void kernel(count, stride, parameters, row, previous, state, extra, out)

An input that varies, and `out`, hold one row of `stride` numbers for each quantity, with a column for
each lane; the loop runs past `count` to the end of a vector. Whatever depends on uniform inputs alone is
computed once, before the loop. A kernel with no varying input has no loop, and a contiguous output.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import casadi as ca

from ssfilter.compiler import vector_math
from ssfilter.compiler.definitions import Definition
from ssfilter.compiler.llvm_code import INTRINSICS, Code
from ssfilter.compiler.symbolic import UNIT

_ARITHMETIC: dict[int, Callable[..., str]] = {
    ca.OP_ADD: Code.add,
    ca.OP_SUB: Code.sub,
    ca.OP_MUL: Code.mul,
    ca.OP_DIV: Code.div,
    ca.OP_NEG: Code.neg,
    ca.OP_ASSIGN: lambda code, x: x,
    ca.OP_SQ: lambda code, x: code.mul(x, x),
    ca.OP_TWICE: lambda code, x: code.add(x, x),
    ca.OP_INV: lambda code, x: code.div(1.0, x),
    ca.OP_SIGN: lambda code, x: code.select(code.test("one", x, 0.0), code.call("copysign", 1.0, x), x),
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


@dataclass(frozen=True)
class _Value:
    """A constant, or a name in the code that computed it: of a number, or of a flag that means 0 or 1."""

    name: Any
    code: Code | None = None
    is_flag: bool = False
    #: A flag that selects what it multiplies; see `symbolic._only_if`.
    is_mask: bool = False


_UNIT = _Value(1.0)


class _Emitter:
    def __init__(self, layout: str, lanes: int) -> None:
        self.layout = layout
        self.before, self.cost = Code(1), 0.0
        self.loop = Code(lanes) if "v" in layout else self.before

    def number(self, value: _Value, code: Code) -> str:
        if value.code is None:
            return code.value(value.name)
        name = value.code.select(value.name, 1.0, 0.0) if value.is_flag else value.name
        if value.code is code:
            return name
        one = self.before(f"insertelement {code.real} poison, double {name}, i32 0")
        return self.before(
            f"shufflevector {code.real} {one}, {code.real} poison, <{code.lanes} x i32> zeroinitializer"
        )

    def flag(self, value: _Value, code: Code) -> str:
        if value.is_flag and value.code is code:
            return value.name
        return code.test("une", self.number(value, code), 0.0)

    def address(self, base: str, index: int, code: Code) -> str:
        offset = index if code is self.before else code(f"add i64 {code(f'mul i64 %stride, {index}')}, %lane")
        return code(f"getelementptr double, ptr {base}, i64 {offset}")

    def load(self, slot: int, index: int) -> _Value:
        if slot == len(self.layout):
            return _UNIT
        code = self.loop if self.layout[slot] == "v" else self.before
        return _Value(code(f"load {code.real}, ptr {self.address(f'%in{slot}', index, code)}, align 8"), code)

    def store(self, index: int, value: _Value) -> None:
        number, address = self.number(value, self.loop), self.address("%out", index, self.loop)
        self.loop.lines.append(f"store {self.loop.real} {number}, ptr {address}, align 8")

    def operate(self, op: int, args: list[_Value]) -> _Value:
        code = self.loop if any(arg.code is self.loop for arg in args) else self.before
        if code is self.loop:
            self.cost += _CALL_COSTS.get(_CALLS[op], _LIBRARY_COST) if op in _CALLS else _STEP_COST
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
            return _Value(code.test(_COMPARISONS[op], *numbers), code, is_flag=True)
        if op in _ARITHMETIC:
            return _Value(_ARITHMETIC[op](code, *numbers), code)
        vectorised: Callable[..., str] | None = vector_math.FUNCTIONS.get(_CALLS[op])  # type: ignore[assignment]
        if vectorised and code.lanes > 1:
            return _Value(vectorised(code, *numbers), code)
        return _Value(code.call(_CALLS[op], *numbers), code)

    def module(self) -> str:
        lines = list(self.before.lines)
        if self.loop is not self.before:
            lines += ["br label %loop", "loop:", "%lane = phi i64 [0, %entry], [%next, %loop]"]
            lines += [*self.loop.lines, f"%next = add i64 %lane, {self.loop.lanes}"]
            lines += ["%more = icmp slt i64 %next, %count", "br i1 %more, label %loop, label %done", "done:"]
        pointers = ", ".join(f"ptr %in{slot}" for slot in range(len(self.layout)))
        head = f"define void @kernel(i64 %count, i64 %stride, {pointers}, ptr noalias %out) nounwind {{"
        declarations = sorted(self.before.declarations | self.loop.declarations)
        return "\n".join([*declarations, head, "entry:", *lines, "ret void", "}"])


def emit(definition: Definition, width: int) -> tuple[str, float]:
    """The code, and a lane's cost. `width` is how many numbers one of the processor's vectors holds."""
    function = ca.Function("kernel", [*definition.inputs, UNIT], [ca.densify(ca.cse(definition.output))])
    # A short body is a chain of latencies, so several vectors go through it side by side.
    emitter = _Emitter(definition.layout, lanes=16 if function.n_instructions() < 200 else width)
    registers: dict[int, _Value] = {}
    for k in range(function.n_instructions()):
        op, sources, targets = (
            function.instruction_id(k),
            function.instruction_input(k),
            function.instruction_output(k),
        )
        if op == ca.OP_OUTPUT:
            emitter.store(targets[1], registers[sources[0]])
        elif op == ca.OP_CONST:
            registers[targets[0]] = _Value(function.instruction_constant(k))
        elif op == ca.OP_INPUT:
            registers[targets[0]] = emitter.load(*sources)
        else:
            registers[targets[0]] = emitter.operate(op, [registers[source] for source in sources])
    return emitter.module(), emitter.cost
