"""Stand-ins for numbers that record the arithmetic done to them.

A model's methods run once, on these, and leave an expression graph. Operations carry NumPy's names.
"""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial, partialmethod
from operator import attrgetter
from typing import Any, NoReturn

import numpy as np

from ssfilter.errors import InputError
from ssfilter.limits import MODEL_ARRAY

SMOOTH = (
    *("sqrt", "exp", "expm1", "log", "log1p", "sin", "cos", "tan", "arcsin", "arccos", "arctan", "arctan2"),
    *("sinh", "cosh", "tanh", "arcsinh", "arccosh", "arctanh", "erf", "absolute", "power"),
    *("add", "subtract", "multiply", "divide", "negative"),
)
#: Where one of these changes, whatever reads it may jump.
JUMPS = ("floor", "ceil", "sign", "less", "less_equal")
# A seam is `less` between two branches that meet, as those of a maximum do.
STEPPED = (*JUMPS, "seam", "equal", "not_equal", "isnan", "logical_and", "logical_or", "logical_not")

_uncompiled = ContextVar("uncompiled", default=False)


@contextmanager
def uncompiled() -> Iterator[None]:
    """For expressions that NumPy will evaluate, and that may therefore use all of `scipy.special`."""
    token = _uncompiled.set(True)
    try:
        yield
    finally:
        _uncompiled.reset(token)


def numpy_function(op: str) -> Callable[..., Any]:
    if op == "erf" or "." in op:
        import scipy

        return attrgetter(op if "." in op else "special.erf")(scipy)
    return np.less if op == "seam" else getattr(np, op)


class Traced:
    """One number in a model's arithmetic: an operation and its operands, or an input and its position."""

    __slots__ = ("args", "op")

    def __init__(self, op: str, args: tuple[Any, ...]) -> None:
        self.op = op
        self.args = args

    def __repr__(self) -> str:
        return f"<traced {self.op}>"

    def __bool__(self) -> NoReturn:
        raise InputError(
            "a state, parameter or column has no single value here, so Python's if, and, or, min and max "
            "cannot test it. Use np.minimum, np.maximum or sf.where(condition, a, b), with & and | to "
            "combine conditions. If you used none of these, build your vector with np.hstack([a, b]) in "
            "place of a list or np.array"
        )

    def __float__(self) -> NoReturn:
        raise InputError(
            "a state, parameter or column cannot become a plain float. Use NumPy's functions (np.exp, not "
            "math.exp), and build vectors with np.hstack([...]) instead of filling an array of floats"
        )

    def __index__(self) -> NoReturn:
        raise InputError(
            "a state, parameter or column cannot be an index or a count. Choose with sf.where, "
            "or put the value that you need in a column"
        )

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        return _run_ufunc(ufunc, method, inputs, options)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        return _run_function(function, args, options)

    def __neg__(self) -> Any:
        return apply("negative", self)

    def __pos__(self) -> Traced:
        return self

    def __abs__(self) -> Any:
        return apply("absolute", self)

    def __invert__(self) -> Any:
        return apply("logical_not", self)


class TracedArray(np.ndarray):
    """A NumPy array whose elements are traced numbers or floats."""

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        return _run_ufunc(ufunc, method, inputs, options)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        return _run_function(function, args, options)


def apply(op: str, *args: Any) -> Any:
    """Record one operation on scalars, or do it now if its value does not depend on any input."""
    args = tuple([a if type(a) is Traced else float(a) for a in args])
    first, last = args[0], args[-1]
    if op == "where":
        if type(first) is float or (type(args[1]) is float and type(last) is float and args[1] == last):
            return args[1] if type(first) is float and first else last
        return Traced(op, args)
    if type(first) is float and type(last) is float and all(type(arg) is float for arg in args[1:-1]):
        with np.errstate(all="ignore"):
            return float(numpy_function(op)(*args))
    if type(last) is float and last == _NEUTRAL.get(op):
        return first
    if type(first) is float and op in ("add", "multiply") and first == _NEUTRAL[op]:
        return last
    # Zeros in a matrix must stay visible, or its factor and its derivatives lose their sparsity.
    if type(first) is float and first == 0 and op in ("multiply", "divide"):
        return 0.0
    if type(last) is float and last == 0 and op == "multiply":
        return 0.0
    if op == "log" and first.op == "exp":
        return first.args[0]
    if op == "divide" and type(last) is Traced and last.op == "exp":
        return apply("multiply", first, apply("exp", -last.args[0]))
    return Traced(op, args)


_NEUTRAL = {"add": 0.0, "subtract": 0.0, "multiply": 1.0, "divide": 1.0, "power": 1.0}


def _power(base: Any, exponent: Any) -> Any:
    if type(exponent) is not Traced and float(exponent).is_integer() and abs(exponent) <= 16:
        whole = int(exponent)
        if whole <= 0:
            return apply("divide", 1.0, _power(base, -whole)) if whole else 1.0
        half = _power(base, whole // 2)
        return half * half * (base if whole % 2 else 1.0)
    if type(exponent) is not Traced and exponent == 0.5:
        return apply("sqrt", base)
    if type(base) is Traced and base.op == "exp":
        return apply("exp", base.args[0] * exponent)
    # The derivative by the exponent has a log(0) where the base is zero.
    if type(exponent) is Traced and (type(base) is Traced or base == 0):
        return apply("where", apply("seam", 0.0, exponent) & (base == 0), 0.0, apply("power", base, exponent))
    return apply("power", base, exponent)


def _choose(first: Any, second: Any, second_wins: Any) -> Any:
    """As in NumPy, a NaN on either side wins."""
    return apply("where", apply("logical_or", second_wins, apply("isnan", second)), second, first)


def stirling_error(x: Any) -> Any:
    """log Γ(x) less Stirling's approximation, for x of 10 or more."""
    inverse = np.reciprocal(x)
    series: Any = 0.0
    for coefficient in (1 / 156, -691 / 360360, 1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12):
        series = series * (inverse * inverse) + coefficient
    return series * inverse


def _log_gamma(x: Any) -> Any:
    """For x > 0. Below 10 it uses Γ(x) = Γ(x + 10) / (x (x + 1) ... (x + 9))."""
    small = apply("seam", x, 10.0)
    z = x + 10.0 * small
    rising = apply("log", x) + apply("log", math.prod(x + k for k in range(1, 10)))
    stirling = (z - 0.5) * apply("log", z) - z + 0.5 * math.log(2 * math.pi) + stirling_error(z)
    return stirling - apply("where", small, rising, 0.0)


def _log_add_exp(a: Any, b: Any) -> Any:
    # Selections, rather than an absolute value, keep the derivatives right where a = b.
    ordered = apply("seam", a, b)
    high, low = apply("where", ordered, b, a), apply("where", ordered, a, b)
    return high + apply(
        "where", apply("equal", low, -math.inf), 0.0, apply("log1p", apply("exp", low - high))
    )


RULES: dict[str, Callable[..., Any]] = {op: partial(apply, op) for op in (*SMOOTH, *STEPPED, "where")}
RULES |= {
    "power": _power,
    "float_power": _power,
    "square": lambda x: x * x,
    "positive": lambda x: x,
    "conjugate": lambda x: x,
    "reciprocal": lambda x: apply("divide", 1.0, x),
    "fabs": RULES["absolute"],
    "exp2": lambda x: apply("exp", x * math.log(2)),
    "log2": lambda x: apply("log", x) / math.log(2),
    "log10": lambda x: apply("log", x) / math.log(10),
    "hypot": lambda a, b: apply("sqrt", a * a + b * b),
    "floor_divide": lambda a, b: apply("floor", apply("divide", a, b)),
    "remainder": lambda a, b: a - b * apply("floor", apply("divide", a, b)),
    "greater": lambda a, b: apply("less", b, a),
    "greater_equal": lambda a, b: apply("less_equal", b, a),
    "bitwise_and": RULES["logical_and"],
    "bitwise_or": RULES["logical_or"],
    "invert": RULES["logical_not"],
    "maximum": lambda a, b: _choose(a, b, apply("seam", a, b)),
    "minimum": lambda a, b: _choose(a, b, apply("seam", b, a)),
    "logaddexp": _log_add_exp,
    "expit": lambda x: apply("exp", -_log_add_exp(0.0, -x)),
    "logit": lambda p: apply("log", p) - apply("log1p", -p),
    "gammaln": _log_gamma,
    "ndtr": lambda x: 0.5 + 0.5 * apply("erf", x / math.sqrt(2)),
    "clip": lambda x, low, high: RULES["minimum"](RULES["maximum"](x, low), high),
    "isfinite": lambda x: apply("seam", abs(x), math.inf),
    "isinf": lambda x: apply("equal", abs(x), math.inf),
    **dict.fromkeys(("radians", "deg2rad"), lambda x: x * (math.pi / 180)),
    **dict.fromkeys(("degrees", "rad2deg"), lambda x: x * (180 / math.pi)),
}


def _operator(name: str, reflected: bool = False) -> Callable[[Traced, Any], Any]:
    rule = RULES[name]

    def method(self: Traced, other: Any) -> Any:
        operands = (other, self) if reflected else (self, other)
        if isinstance(other, Traced | float | numbers.Real):
            return rule(*operands)
        return elementwise(name, *operands)

    return method


for _method, _name in {
    "add": "add",
    "sub": "subtract",
    "mul": "multiply",
    "truediv": "divide",
    "pow": "power",
    "mod": "remainder",
    "floordiv": "floor_divide",
    "and": "logical_and",
    "or": "logical_or",
}.items():
    setattr(Traced, f"__{_method}__", _operator(_name))
    setattr(Traced, f"__r{_method}__", _operator(_name, reflected=True))
for _method, _name in {
    "lt": "less",
    "le": "less_equal",
    "gt": "greater",
    "ge": "greater_equal",
    "eq": "equal",
    "ne": "not_equal",
}.items():
    setattr(Traced, f"__{_method}__", _operator(_name))


# On an array of objects, np.exp(a) calls each element's method exp.
for _name, _rule in RULES.items():
    setattr(Traced, _name, partialmethod(_rule))


def _plain(value: Any) -> Any:
    """The same values in types that NumPy does not hand back to us."""
    if type(value) is Traced:
        return np.array(value, dtype=object)
    if isinstance(value, list | tuple):
        return type(value)(_plain(item) for item in value)
    return value.view(np.ndarray) if isinstance(value, TracedArray) else value


def _wrapped(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return type(value)(_wrapped(item) for item in value)
    if isinstance(value, np.ndarray) and value.dtype == object:
        return value.view(TracedArray) if value.ndim else value.item()
    return value


def as_array(values: Any) -> TracedArray:
    """Numbers, traced or not, as an array; anything else is refused."""
    if isinstance(values, np.ndarray) and values.size > MODEL_ARRAY:
        raise InputError(f"an array has {values.size:,} elements, and the limit is {MODEL_ARRAY:,}")
    array = np.array(values, dtype=object)
    flat = array.reshape(-1)
    for position, item in enumerate(flat.tolist()):
        if type(item) is Traced or type(item) is float:
            continue
        if isinstance(item, np.ndarray) and item.ndim == 0:
            item = flat[position] = item.item()
        if isinstance(item, np.ndarray | list | tuple):
            raise InputError("these parts differ in shape. Join scalars and vectors with np.hstack([...])")
        if type(item) is not Traced:
            if not isinstance(item, numbers.Real | np.bool_):
                raise InputError(f"expected a number, and got {item!r}")
            flat[position] = float(item)
    return array.view(TracedArray)


def elementwise(name: str, *operands: Any) -> Any:
    """`name` is one of the rules, or a function's place in SciPy, such as "special.gammainc"."""
    if name in RULES and all(type(operand) in (Traced, float) for operand in operands):
        return RULES[name](*operands)
    arrays = (as_array(operand).view(np.ndarray) for operand in operands)
    if "." in name and not _uncompiled.get():
        raise InputError(f"the function {name.rpartition('.')[2]} is not one that a model can use")
    rule = partial(apply, name) if "." in name else RULES[name]
    with np.errstate(all="ignore"):  # a constant NaN raises the processor's flag when Python compares it
        return _wrapped(np.frompyfunc(rule, len(operands), 1)(*arrays))


def _side_by_side(operands: tuple[Any, ...]) -> list[list[Any]] | None:
    """Traced vectors of one length, with any scalars repeated. This usual case is quicker without NumPy."""
    shapes = {x.shape if type(x) is TracedArray else () for x in operands if type(x) not in (Traced, float)}
    if len(shapes) != 1 or len(shape := shapes.pop()) != 1:
        return None
    return [x.tolist() if type(x) is TracedArray else [x] * shape[0] for x in operands]


def _run_ufunc(ufunc: np.ufunc, method: str, inputs: tuple[Any, ...], options: dict[str, Any]) -> Any:
    name = ufunc.__name__
    target = options.pop("out", (None,))[0]
    if name == "matmul":
        result = np.matmul(*_plain(inputs))
    elif _uncompiled.get() and (name == "ndtr" or name not in RULES) and not hasattr(np, name):
        result = elementwise(f"special.{name}", *inputs)
    elif name not in RULES:
        raise InputError(f"the function {name} is not one that a model can use")
    elif method == "__call__" and all(type(operand) in (Traced, float) for operand in inputs):
        result = RULES[name](*inputs)
    elif method == "__call__" and not options and (columns := _side_by_side(inputs)):
        result = np.fromiter(map(RULES[name], *columns), object, len(columns[0]))
    else:
        function = np.frompyfunc(RULES[name], ufunc.nin, 1, identity=ufunc.identity)
        options.pop("dtype", None)
        with np.errstate(all="ignore"):
            result = getattr(function, method)(*_plain(inputs), **options)
    if target is None:
        return _wrapped(result)
    if target.dtype != object:
        raise InputError("an array of floats cannot be updated in place here. Write a = a + b, not a += b")
    target[...] = result
    return target


_SUMMARIES = (np.mean, np.std, np.var, np.median, np.average, np.nanmean, np.nanstd, np.nanmedian)


def _run_function(function: Any, args: Any, options: Any) -> Any:
    if function is np.where:
        return where(*args)
    if function in _SUMMARIES and type(args[0]) is Traced:
        raise InputError(
            f"np.{function.__name__} got a single number: a method sees one row at a time. "
            "To centre or scale a covariate, do so in the data"
        )
    if function is np.isin:
        return np.logical_or.reduce(np.equal.outer(as_array(args[0]), as_array(args[1]).ravel()), axis=-1)
    if function is np.nan_to_num:
        return where(elementwise("isnan", args[0]), options.get("nan", 0.0), args[0])
    if function is np.clip:
        names = ("a", "a_min", "a_max")
        given = dict(zip(names, args, strict=False)) | options
        low, high = given.get("a_min", given.get("min")), given.get("a_max", given.get("max"))
        raised = given["a"] if low is None else np.maximum(given["a"], low)
        return raised if high is None else np.minimum(raised, high)
    if function in (np.max, np.min, np.amax, np.amin):
        extreme = np.maximum if function in (np.max, np.amax) else np.minimum
        return extreme.reduce(as_array(args[0]), args[1] if args[1:] else options.get("axis"))
    if function.__module__ == "numpy.linalg" or function in (np.round, np.around):
        raise InputError(
            f"{function.__module__}.{function.__name__} is not one of the functions that a model can use"
        )
    return _wrapped(function(*_plain(args), **{key: _plain(value) for key, value in options.items()}))


def where(condition: Any, if_true: Any, if_false: Any) -> Any:
    """Choose between two values, element by element: a model's form of `if`.

    The value that is not chosen may be NaN or infinite. It reaches neither the result nor its derivatives.
    """
    return elementwise("where", condition, if_true, if_false)


def log_gamma(x: Any) -> Any:
    return elementwise("gammaln", x)


def normal_cdf(x: Any) -> Any:
    return elementwise("special.ndtr" if _uncompiled.get() else "ndtr", x)
