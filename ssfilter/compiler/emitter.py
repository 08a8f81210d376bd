"""Translating CasADi's instructions, one by one, into the LLVM function that `emit` describes."""

from collections.abc import Callable
from typing import Any, NamedTuple

import casadi as ca

from ssfilter.compiler import vector_math
from ssfilter.compiler.llvm_code import INTRINSICS, CodeWriter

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


class Value(NamedTuple):
    """A constant, or the name that a writer gave to a result. A flag stands for the number 0 or 1."""

    name: Any
    code: CodeWriter | None = None
    is_flag: bool = False
    #: A flag that selects what it multiplies; see `symbolic._only_if`.
    is_mask: bool = False


_UNIT = Value(1.0)


class Emitter:
    """Translates CasADi's instructions. Each goes before the loop if it can, and else inside it."""

    def __init__(self, function: ca.Function, is_per_lane: list[bool], lanes: int) -> None:
        self.is_per_lane = is_per_lane
        self.cost = 0.0
        #: How many operations go before the loop.
        self.shared_operations = 0
        self.before = CodeWriter(1)
        self.loop = CodeWriter(lanes) if any(is_per_lane) else self.before
        #: What each of CasADi's registers now holds.
        self.registers: dict[int, Value] = {}
        self._translate(function)

    def _translate(self, function: ca.Function) -> None:
        for k in range(function.n_instructions()):
            op = function.instruction_id(k)
            sources, targets = function.instruction_input(k), function.instruction_output(k)
            if op == ca.OP_OUTPUT:
                self.store(targets[1], self.read(sources[0]))
            elif op == ca.OP_CONST:
                self.write(targets[0], Value(function.instruction_constant(k)))
            elif op == ca.OP_INPUT:
                self.write(targets[0], self.load(*sources))
            else:
                self.write(targets[0], self.operate(op, list(map(self.read, sources))))

    def read(self, register: int) -> Value:
        return self.registers[register]

    def write(self, register: int, value: Value) -> None:
        self.registers[register] = value

    def number(self, value: Value, code: CodeWriter) -> str:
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

    def flag(self, value: Value, code: CodeWriter) -> str:
        """The value as a flag that `code` can use: whether it differs from 0."""
        if value.is_flag and value.code is code:
            return value.name
        return code.compare("une", self.number(value, code), 0.0)

    def address(self, base: str, index: int, code: CodeWriter) -> str:
        """A pointer to element `index` of a vector; or in the loop, to this lane of row `index`."""
        offset = index if code.lanes == 1 else code(f"add i64 {code(f'mul i64 %stride, {index}')}, %lane")
        return code(f"getelementptr double, ptr {base}, i64 {offset}")

    def load(self, slot: int, index: int) -> Value:
        """Number `index` of the input in this position. `UNIT` comes after the described inputs."""
        if slot == len(self.is_per_lane):
            return _UNIT
        code = self.loop if self.is_per_lane[slot] or self.loop.lanes == 1 else self.before
        return Value(code(f"load {code.real}, ptr {self.address(f'%in{slot}', index, code)}, align 8"), code)

    def store(self, index: int, value: Value) -> None:
        number, address = self.number(value, self.loop), self.address("%out", index, self.loop)
        self.loop.lines.append(f"store {self.loop.real} {number}, ptr {address}, align 8")

    def operate(self, op: int, args: list[Value]) -> Value:
        """Write one of CasADi's operations. Products with `UNIT` vanish, and those with a mask select."""
        is_in_loop = args[0].code is self.loop or args[-1].code is self.loop
        code = self.loop if is_in_loop or self.loop.lanes == 1 else self.before
        if is_in_loop:
            self.cost += _CALL_COSTS.get(_CALLS[op], _LIBRARY_COST) if op in _CALLS else _STEP_COST
        else:
            self.shared_operations += 1
        if op in (ca.OP_MUL, ca.OP_AND, ca.OP_SQ):
            if args[-1] is _UNIT or (args[0] is not _UNIT and args[-1].is_mask):
                args = args[::-1]
            if args[0] is _UNIT and op == ca.OP_AND:
                return Value(self.flag(args[1], code), code, is_flag=True, is_mask=True)
            if args[0] is _UNIT:
                return args[-1]
        if op == ca.OP_IF_ELSE_ZERO or (op == ca.OP_MUL and args[0].is_mask):
            return Value(code.select(self.flag(args[0], code), self.number(args[1], code), 0.0), code)
        if op == ca.OP_NOT:
            return Value(code.negate(self.flag(args[0], code)), code, is_flag=True)
        if op in _LOGIC:
            return Value(code.logic(_LOGIC[op], *(self.flag(arg, code) for arg in args)), code, is_flag=True)
        numbers = [self.number(arg, code) for arg in args]
        if op in _COMPARISONS:
            return Value(code.compare(_COMPARISONS[op], *numbers), code, is_flag=True)
        if op in _ARITHMETIC:
            return Value(_ARITHMETIC[op](code, *numbers), code)
        return Value(self.elementary(_CALLS[op], code, numbers), code)

    def elementary(self, name: str, code: CodeWriter, numbers: list[str]) -> str:
        """Write a function such as exp: in vector instructions if we have those, and else by a call."""
        vectorised = vector_math.FUNCTIONS.get(name)
        return vectorised(code, *numbers) if vectorised and code.lanes > 1 else code.call(name, *numbers)

    def _pointers(self) -> str:
        return ", ".join(f"ptr %in{slot}" for slot in range(len(self.is_per_lane)))

    def _kernel(self, before: list[str], body: list[str], after: list[str]) -> list[str]:
        """The function, with the `body` in a loop over the lanes if there is one."""
        if any(self.is_per_lane):
            body = ["br label %loop", "loop:", "%lane = phi i64 [0, %entry], [%next, %loop]", *body]
            body += [f"%next = add i64 %lane, {self.loop.lanes}", "%more = icmp slt i64 %next, %count"]
            body += ["br i1 %more, label %loop, label %done", "done:"]
        head = (
            f"define void @kernel(i64 %count, i64 %stride, {self._pointers()}, ptr noalias %out) nounwind {{"
        )
        return [head, "entry:", *before, *body, *after, "ret void", "}"]

    def module(self) -> str:
        """The text of the whole module."""
        body = [] if self.loop is self.before else self.loop.lines
        declarations = sorted(self.before.declarations | self.loop.declarations)
        return "\n".join([*declarations, *self._kernel(self.before.lines, body, [])])
