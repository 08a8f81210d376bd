"""A writer of straight-line LLVM code on doubles, or on vectors of them."""

import struct

#: The functions that processors have instructions for.
INTRINSICS = ("sqrt", "fabs", "floor", "ceil", "copysign")


class CodeWriter:
    """Collects the instructions of one basic block, each of which works on `lanes` numbers at once.

    A method that computes something writes its instruction and returns the name of the result, such as
    "%w4.17". An operand is such a name, or a Python number. A *flag* is a boolean in each lane.
    """

    def __init__(self, lanes: int) -> None:
        self.lanes = lanes
        #: LLVM's names for the three types of value.
        self.real, self.integer, self.flag = (
            f"<{lanes} x {name}>" if lanes > 1 else name for name in ("double", "i64", "i1")
        )
        self.lines: list[str] = []
        self.declarations: set[str] = set()
        self._names: dict[str, str] = {}

    def __call__(self, text: str) -> str:
        """Write an instruction, and return its result's name. A repeated instruction is written once."""
        if text not in self._names:
            self._names[text] = f"%w{self.lanes}.{len(self._names)}"
            self.lines.append(f"{self._names[text]} = {text}")
        return self._names[text]

    def _splat(self, kind: str, literal: str) -> str:
        """A constant that is the same in every lane."""
        return f"splat ({kind} {literal})" if self.lanes > 1 else literal

    def value(self, x: str | float) -> str:
        """A name as it is, or a number as an exact literal."""
        if isinstance(x, str):
            return x
        return self._splat("double", f"0x{struct.unpack('<Q', struct.pack('<d', x))[0]:016X}")

    def _arithmetic(self, name: str, a: str | float, b: str | float) -> str:
        return self(f"{name} contract {self.real} {self.value(a)}, {self.value(b)}")

    def add(self, a: str | float, b: str | float) -> str:
        return self._arithmetic("fadd", a, b)

    def sub(self, a: str | float, b: str | float) -> str:
        return self._arithmetic("fsub", a, b)

    def mul(self, a: str | float, b: str | float) -> str:
        return self._arithmetic("fmul", a, b)

    def div(self, a: str | float, b: str | float) -> str:
        return self._arithmetic("fdiv", a, b)

    def neg(self, a: str) -> str:
        return self(f"fneg {self.real} {a}")

    def compare(self, predicate: str, a: str | float, b: str | float) -> str:
        """A flag. The predicate is LLVM's: "olt" is less and neither NaN, "une" is unequal or either NaN."""
        return self(f"fcmp {predicate} {self.real} {self.value(a)}, {self.value(b)}")

    def logic(self, name: str, a: str, b: str) -> str:
        return self(f"{name} {self.flag} {a}, {b}")

    def negate(self, flag: str) -> str:
        return self.logic("xor", flag, self._splat("i1", "true"))

    def select(self, flag: str, yes: str | float, no: str | float) -> str:
        return self(f"select {self.flag} {flag}, {self.real} {self.value(yes)}, {self.real} {self.value(no)}")

    def bits(self, x: str) -> str:
        return self(f"bitcast {self.real} {x} to {self.integer}")

    def from_bits(self, bits: str) -> str:
        return self(f"bitcast {self.integer} {bits} to {self.real}")

    def bitwise(self, name: str, a: str, b: str | int) -> str:
        return self(f"{name} {self.integer} {a}, {b if isinstance(b, str) else self._splat('i64', str(b))}")

    def call(self, name: str, *args: str | float) -> str:
        """A machine instruction where there is one, or else the C library's function on each lane."""
        values = [self.value(arg) for arg in args]
        if name in INTRINSICS:
            suffix = f"v{self.lanes}f64" if self.lanes > 1 else "f64"
            return self._call(f"llvm.{name}.{suffix}", self.real, values)
        if self.lanes == 1:
            return self._call(name, "double", values)
        result = "poison"
        for lane in range(self.lanes):
            one = self._call(
                name, "double", [self(f"extractelement {self.real} {x}, i32 {lane}") for x in values]
            )
            result = self(f"insertelement {self.real} {result}, double {one}, i32 {lane}")
        return result

    def _call(self, name: str, kind: str, values: list[str]) -> str:
        self.declarations.add(f"declare {kind} @{name}({', '.join([kind] * len(values))}) nounwind")
        return self(f"call {kind} @{name}({', '.join(f'{kind} {x}' for x in values)})")

    def polynomial(self, x: str, coefficients: list[float]) -> str:
        """A polynomial by Horner's rule, given its coefficients from the lowest power up.

        The even and the odd powers are summed separately, so that the processor can work on both at once.
        """
        square = self.mul(x, x)
        chains = []
        for terms in (coefficients[0::2], coefficients[1::2]):
            total = self.value(terms[-1])
            for coefficient in terms[-2::-1]:
                total = self.add(self.mul(total, square), coefficient)
            chains.append(total)
        return self.add(self.mul(chains[1], x), chains[0])
