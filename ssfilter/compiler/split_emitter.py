"""A very long kernel as many short functions, which LLVM compiles in a time that is linear in their number.

The kernel calls these *pieces* in turn. A value that one piece leaves for another goes through a work array,
at the position of CasADi's register for it. Constants and the values from before the loop follow those.
Such code waits on memory more than on arithmetic, so it runs as fast unoptimised.
"""

from collections.abc import Callable
from functools import partial

import casadi as ca

from ssfilter.compiler.emitter import Emitter, Value
from ssfilter.compiler.llvm_code import CodeWriter

_PIECE_LINES = 400
_CACHE_LINE = 64


class _VectorPiece(CodeWriter):
    """Writes only what LLVM's fast selection of instructions takes, since anything else is five times slower.

    So a flag is a vector of integers with all bits set or none, a constant is loaded, and a comparison is a
    call.
    """

    def __init__(self, emitter: "SplitEmitter") -> None:
        super().__init__(emitter.loop.lanes)
        self.flag, self._emitter = self.integer, emitter

    def value(self, x: str | float) -> str:
        return x if isinstance(x, str) else self._emitter.shared(super().value(x), self)

    def neg(self, a: str) -> str:
        return self.mul(a, -1.0)

    def compare(self, predicate: str, a: str | float, b: str | float) -> str:
        def body(code: CodeWriter, a: str, b: str) -> str:
            return code.from_bits(code(f"sext {code.flag} {code.compare(predicate, a, b)} to {code.integer}"))

        return self.bits(self._emitter.call_helper(self, predicate, body, [self.value(a), self.value(b)]))

    def negate(self, flag: str) -> str:
        return self.logic("xor", flag, self.compare("oeq", 0.0, 0.0))

    def select(self, flag: str, yes: str | float, no: str | float) -> str:
        bits = self.logic("and", flag, self.bits(self.value(yes)))
        if no != 0.0:
            bits = self.logic("or", bits, self.logic("and", self.negate(flag), self.bits(self.value(no))))
        return self.from_bits(bits)


class SplitEmitter(Emitter):
    def __init__(self, function: ca.Function, is_per_lane: list[bool], lanes: int) -> None:
        self._register_count = function.sz_w()
        self._pieces: list[CodeWriter] = []
        #: By name, the functions that pieces call, each with the name of its result.
        self._helpers: dict[str, tuple[CodeWriter, int, str]] = {}
        #: The registers whose present values are in the work array, and those loaded into this piece.
        self._stored: set[int] = set()
        self._loaded: dict[int, Value] = {}
        #: The position in the work array of each constant or value from before the loop.
        self._shared: dict[str, int] = {}
        super().__init__(function, is_per_lane, lanes)

    def _translate(self, function: ca.Function) -> None:
        self._begin_piece()
        super()._translate(function)

    def _begin_piece(self) -> None:
        self.loop, self._loaded = _VectorPiece(self) if self.loop.lanes > 1 else CodeWriter(1), {}
        self._pieces.append(self.loop)

    def _slot(self, position: int, code: CodeWriter) -> str:
        return code(f"getelementptr {self.loop.real}, ptr %work, i64 {position}")

    def shared(self, name: str, piece: CodeWriter) -> str:
        """A constant or a value from before the loop, as a piece can use it."""
        if name not in self._shared:
            position = self._shared[name] = self._register_count + len(self._shared)
            self.before.lines.append(f"store {piece.real} {name}, ptr {self._slot(position, self.before)}")
        return piece(f"load {piece.real}, ptr {self._slot(self._shared[name], piece)}")

    def call_helper(self, piece: CodeWriter, name: str, body: Callable[..., str], numbers: list[str]) -> str:
        """The result of a function that is written once, by `body`, for all pieces."""
        if name not in self._helpers:
            code = CodeWriter(piece.lanes)
            self._helpers[name] = code, len(numbers), body(code, *(f"%x{k}" for k in range(len(numbers))))
        return piece(f"call {piece.real} @helper.{name}({', '.join(f'{piece.real} {x}' for x in numbers)})")

    def read(self, register: int) -> Value:
        value = self.registers[register]
        code = value.code
        if code is self.loop or code is None or code is self.before:
            return value
        if register not in self._loaded:
            # The store goes at the end of the earlier piece, so no piece overwrites what it has yet to load.
            kind = code.flag if value.is_flag else code.real
            if register not in self._stored:
                self._stored.add(register)
                code.lines.append(f"store {kind} {value.name}, ptr {self._slot(register, code)}")
            name = self.loop(f"load {kind}, ptr {self._slot(register, self.loop)}")
            self._loaded[register] = Value(name, self.loop, value.is_flag, value.is_mask)
        return self._loaded[register]

    def write(self, register: int, value: Value) -> None:
        self.registers[register] = value
        self._stored.discard(register)
        if len(self.loop.lines) > _PIECE_LINES:
            self._begin_piece()

    def number(self, value: Value, code: CodeWriter) -> str:
        name = super().number(value, code)
        return self.shared(name, code) if value.code is self.before and code is not self.before else name

    def elementary(self, name: str, code: CodeWriter, numbers: list[str]) -> str:
        if code.lanes == 1:
            return super().elementary(name, code, numbers)
        write = partial(super().elementary, name)
        return self.call_helper(
            code, name, lambda helper, *arguments: write(helper, list(arguments)), numbers
        )

    def _functions(self, arguments: str) -> list[str]:
        lines = []
        for name, (code, count, result) in self._helpers.items():
            taken = ", ".join(f"{code.real} %x{k}" for k in range(count))
            lines.append(f"define internal {code.real} @helper.{name}({taken}) nounwind {{")
            lines += [*code.lines, f"ret {code.real} {result}", "}"]
        for number, piece in enumerate(self._pieces):
            lines.append(f"define internal void @piece{number}(i64 %lane, {arguments}) nounwind {{")
            lines += [*piece.lines, "ret void", "}"]
        return lines

    def module(self) -> str:
        lane = "%lane" if any(self.is_per_lane) else "0"
        arguments = f"i64 %stride, {self._pointers()}, ptr %out, ptr %work"
        writers = (self.before, *self._pieces, *(code for code, *_ in self._helpers.values()))
        declarations = {line for code in writers for line in code.declarations}
        declarations |= {"declare ptr @malloc(i64)", "declare void @free(ptr)"}
        size = 8 * self.loop.lanes * (self._register_count + len(self._shared))
        allocation = [
            f"%memory = call ptr @malloc(i64 {size + _CACHE_LINE})",
            "%address = ptrtoint ptr %memory to i64",
            f"%raised = add i64 %address, {_CACHE_LINE - 1}",
            f"%aligned = and i64 %raised, -{_CACHE_LINE}",
            "%work = inttoptr i64 %aligned to ptr",
        ]
        calls = [f"call void @piece{number}(i64 {lane}, {arguments})" for number in range(len(self._pieces))]
        kernel = self._kernel([*allocation, *self.before.lines], calls, ["call void @free(ptr %memory)"])
        return "\n".join([*sorted(declarations), *self._functions(arguments), *kernel])
