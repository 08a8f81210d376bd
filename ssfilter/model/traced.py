"""Tracing: placeholders for numbers, which record the arithmetic that is done with them.

A model's methods run on `Traced` numbers, and leave an expression graph that `compiler/` differentiates and
compiles. The graph has only the primitive operations in `SMOOTH` and `STEPPED`, and "where". Most have
NumPy's names. `RULES` writes every other function that a model may use in terms of those.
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
from ssfilter.model.faults import Fault, Line, models_line
from ssfilter.model.labels import compared_labels, holds_text

#: The primitive operations that have derivatives.
SMOOTH = (
    *("sqrt", "exp", "expm1", "log", "log1p", "sin", "cos", "tan", "arcsin", "arccos", "arctan", "arctan2"),
    *("sinh", "cosh", "tanh", "arcsinh", "arccosh", "arctanh", "erf", "absolute", "power"),
    *("add", "subtract", "multiply", "divide", "negative"),
)
#: The operations that can make an expression discontinuous.
JUMPS = ("floor", "ceil", "sign", "less", "less_equal")
#: The piecewise constant operations, whose derivative is taken as zero. "seam" is the comparison `less` where
#: it chooses between branches that meet, as those of a maximum do, so that it causes no discontinuity.
STEPPED = (*JUMPS, "seam", "equal", "not_equal", "isnan", "logical_and", "logical_or", "logical_not")

_CONDITIONS = frozenset(STEPPED) - {"floor", "ceil", "sign"}
# For each of these operations, the second operand that leaves the first unchanged.
_IDENTITY = {"add": 0.0, "subtract": 0.0, "multiply": 1.0, "divide": 1.0, "power": 1.0}
# These are recorded as they are, unless an operand is a constant.
_NEVER_SIMPLIFIED = frozenset([*SMOOTH, *STEPPED]) - {"log", "divide"}
# A whole power up to this one is written as a product.
_LARGEST_EXPANDED_POWER = 16

_uncompiled = ContextVar("uncompiled", default=False)


@contextmanager
def uncompiled() -> Iterator[None]:
    """A context for tracing expressions that NumPy will evaluate, and that may use all of `scipy.special`."""
    token = _uncompiled.set(True)
    try:
        yield
    finally:
        _uncompiled.reset(token)


def numpy_function(op: str) -> Callable[..., Any]:
    """The function that evaluates an operation. A name with a dot is a path within SciPy."""
    if op == "erf" or "." in op:
        import scipy

        return attrgetter(op if "." in op else "special.erf")(scipy)
    return np.less if op == "seam" else getattr(np, op)


class TracedIndex(InputError):
    """Python asked for a traced number as an index or a count."""


class Traced:
    """One number in a model's arithmetic: a node of the expression graph.

    `op` names an operation, and `args` are its operands, which are floats or other nodes. For a leaf, `op` is
    "input" and `args` are its kind and its position, such as ("parameter", 2). A leaf whose `op` is "fault"
    has the value NaN, and its one argument is the `Fault` that explains why.
    """

    __slots__ = ("args", "op")

    def __init__(self, op: str, args: tuple[Any, ...]) -> None:
        self.op = op
        self.args = args

    def __repr__(self) -> str:
        return f"<traced {self.op}>"

    def __bool__(self) -> NoReturn:
        raise InputError(
            "a state, parameter or column has no single value here, so Python's if, and, or, min and max "
            "cannot test it. Use np.minimum, np.maximum, np.isin or sf.where(condition, a, b), and combine "
            "conditions as (a > 0) & (b > 0), or with |. In place of scipy.stats, use scipy.special, such as "
            "its ndtr. If you used none of these, build your vector with np.hstack([a, b]) in place of a "
            "list or np.array"
        )

    def __float__(self) -> NoReturn:
        raise InputError(
            "a state, parameter or column cannot become a plain float. Use NumPy's functions (np.exp, not "
            "math.exp) or those of scipy.special (erf, gammaln). Build a vector with np.hstack([a, b]), and "
            "a matrix by reshaping one, instead of filling an array of floats"
        )

    def __index__(self) -> NoReturn:
        raise TracedIndex(
            "a state, parameter or column cannot be a count, or an index of this list. It can index an "
            "array, as in np.array([a, b])[x]. For a number of repeats, use the steps of sf.Simulated"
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

    def __getitem__(self, key: Any) -> Any:
        if type(key) is not int and type(key) is not slice and holds_traced_index(key):
            return _indexed(self, key if isinstance(key, tuple) else (key,))
        return np.ndarray.__getitem__(self, key)


_SCALARS = frozenset([Traced, float])


def apply(op: str, *args: Any) -> Any:
    """Record one primitive operation on scalars, with simplification.

    An operation on constants alone is done at once and gives a float. Identities such as x + 0 = x,
    0 x = 0 and log(exp(x)) = x are applied.
    """
    first, last = args[0], args[-1]
    if type(first) is Traced and type(last) is Traced and op in _NEVER_SIMPLIFIED:
        return Traced(op, args)
    args = tuple([a if type(a) is Traced else float(a) for a in args])
    first, last = args[0], args[-1]
    if op == "where":
        if type(first) is float:
            return args[1] if first else last
        if type(args[1]) is float and type(last) is float and args[1] == last:
            return last
        return Traced(op, args)
    if type(first) is float and type(last) is float and all(type(arg) is float for arg in args[1:-1]):
        with np.errstate(all="ignore"):
            return float(numpy_function(op)(*args))
    if type(last) is float and last == _IDENTITY.get(op):
        return first
    if type(first) is float and op in ("add", "multiply") and first == _IDENTITY[op]:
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


# ---- Functions in terms of the primitive operations


def _power(base: Any, exponent: Any) -> Any:
    """base ** exponent, by repeated squaring or a square root where the exponent is a suitable constant."""
    if (
        type(exponent) is not Traced
        and float(exponent).is_integer()
        and abs(exponent) <= _LARGEST_EXPANDED_POWER
    ):
        whole = int(exponent)
        if whole == 0:
            return 1.0
        if whole < 0:
            return apply("divide", 1.0, _power(base, -whole))
        half = _power(base, whole // 2)
        return half * half * (base if whole % 2 else 1.0)
    if type(exponent) is not Traced and exponent == 0.5:
        return apply("sqrt", base)
    if type(base) is Traced and base.op == "exp":
        return apply("exp", base.args[0] * exponent)
    # Where the base is zero, the derivative with respect to the exponent would contain log(0).
    if type(exponent) is Traced and (type(base) is Traced or base == 0):
        return apply("where", apply("seam", 0.0, exponent) & (base == 0), 0.0, apply("power", base, exponent))
    return apply("power", base, exponent)


def _extremum(first: Any, second: Any, second_wins: Any) -> Any:
    """The maximum or the minimum, given the comparison. As in NumPy, it is NaN if either side is."""
    return apply("where", apply("logical_or", second_wins, apply("isnan", second)), second, first)


def _rint(x: Any) -> Any:
    """The nearest whole number; or of two, the even one."""
    up = apply("floor", x + 0.5)
    nearest = apply("where", apply("equal", up - x, 0.5), 2 * apply("floor", up / 2), up)
    return apply("where", apply("seam", abs(x), 2.0**52), nearest, x)  # larger floats are all whole


def stirling_error(x: Any) -> Any:
    """log Γ(x) minus Stirling's approximation to it, by its asymptotic series. It needs x of 10 or more."""
    inverse = np.reciprocal(x)
    series: Any = 0.0
    for coefficient in (1 / 156, -691 / 360360, 1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12):
        series = series * (inverse * inverse) + coefficient
    return series * inverse


def _log_gamma(x: Any) -> Any:
    """log Γ(x) for x > 0, by Stirling's series. Below 10, Γ(x) = Γ(x + 10) / (x (x + 1) ... (x + 9))."""
    small = apply("seam", x, 10.0)
    z = x + 10.0 * small
    rising = apply("log", x) + apply("log", math.prod(x + k for k in range(1, 10)))
    stirling = (z - 0.5) * apply("log", z) - z + 0.5 * math.log(2 * math.pi) + stirling_error(z)
    return stirling - apply("where", small, rising, 0.0)


def _log_add_exp(a: Any, b: Any) -> Any:
    """log(exp(a) + exp(b)), without overflow."""
    # Selections, rather than an absolute value, keep the derivatives right where a = b.
    ordered = apply("seam", a, b)
    high, low = apply("where", ordered, b, a), apply("where", ordered, a, b)
    excess = apply("log1p", apply("exp", low - high))
    return high + apply("where", apply("equal", low, -math.inf), 0.0, excess)


#: By the name of each ufunc that a model may use, the function that traces it on scalars.
RULES: dict[str, Callable[..., Any]] = {op: partial(apply, op) for op in (*SMOOTH, *STEPPED, "where")}
RULES |= {
    "power": _power,
    "float_power": _power,
    "square": lambda x: x * x,
    "rint": _rint,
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
    "maximum": lambda a, b: _extremum(a, b, apply("seam", a, b)),
    "minimum": lambda a, b: _extremum(a, b, apply("seam", b, a)),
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


# ---- Python's operators


def _operator(name: str, reflected: bool = False) -> Callable[[Traced, Any], Any]:
    """The method of `Traced` for a binary operator: `__add__` for "add", or if reflected, `__radd__`."""
    rule = RULES[name]

    def method(self: Traced, other: Any) -> Any:
        if type(other) is Traced or type(other) is float or isinstance(other, numbers.Real | Traced):
            return rule(other, self) if reflected else rule(self, other)
        return elementwise(name, other, self) if reflected else elementwise(name, self, other)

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


# ---- Arrays, and NumPy's dispatch


def _unwrapped(value: Any) -> Any:
    """The same values in ordinary object arrays, on which NumPy does not dispatch to this module again."""
    if type(value) is Traced:
        return np.array(value, dtype=object)
    if isinstance(value, (list, tuple)):
        return type(value)(_unwrapped(item) for item in value)
    return value.view(np.ndarray) if isinstance(value, TracedArray) else value


def _wrapped(value: Any) -> Any:
    """Undo `_unwrapped` on what NumPy returns."""
    if isinstance(value, (list, tuple)):
        return type(value)(_wrapped(item) for item in value)
    if isinstance(value, np.ndarray) and value.dtype == object:
        return value.view(TracedArray) if value.ndim else value.item()
    return value


def as_array(values: Any) -> TracedArray:
    """A new array of these numbers, traced or not. Anything else is an `InputError`."""
    if isinstance(values, np.ndarray) and values.size > MODEL_ARRAY:
        raise InputError(f"an array has {values.size:,} elements, and the limit is {MODEL_ARRAY:,}")
    array = np.array(values, dtype=object)
    flat = array.reshape(-1)
    if _SCALARS.issuperset(map(type, items := flat.tolist())):
        return array.view(TracedArray)
    for position, item in enumerate(items):
        if type(item) is Traced or type(item) is float:
            continue
        if isinstance(item, np.ndarray) and item.ndim == 0:
            item = flat[position] = item.item()
        if isinstance(item, np.ndarray | list | tuple):
            raise InputError("these parts differ in shape. Join scalars and vectors with np.hstack([...])")
        if type(item) is not Traced:
            if hasattr(item, "log_density"):
                raise InputError(
                    f"expected a number, and got a {type(item).__name__}. Choose a distribution's arguments, "
                    "as in sf.Normal(x, sf.where(condition, a, b)), and not the distribution itself"
                )
            if not isinstance(item, numbers.Real | np.bool_):
                raise InputError(f"expected a number, and got {item!r}")
            flat[position] = float(item)
    return array.view(TracedArray)


def holds_traced_index(key: Any) -> bool:
    if isinstance(key, tuple | list):
        return any(map(holds_traced_index, key))
    return isinstance(key, Traced | TracedArray)


_faults_made: list[int] = [0]


def faults_made() -> int:
    """How many leaves for faults this process has made."""
    return _faults_made[0]


def _fault(text: str, line: Line | None = None) -> Traced:
    _faults_made[0] += 1
    return Traced("fault", (Fault(text, line or models_line()),))


def fault_where(is_wrong: Any, cause: str, value: Any, line: Line | None = None) -> Any:
    """The value, or where it `is_wrong` a fault. That is at the model's running line, unless one is given."""
    return where(is_wrong, _fault(cause, line), value)


def _look_up(options: TracedArray, index: Any) -> Any:
    """options[index], as a chain of selections. No memory is read at the index, whatever its value."""
    indices = as_array(index)
    if indices.ndim:
        if any(getattr(one, "op", None) in _CONDITIONS for one in indices.flat):
            raise InputError("conditions cannot pick out a part of a vector. Use sf.where")
        return as_array([_look_up(options, one) for one in indices])
    chosen = _fault(f"an index is not a whole number from 0 to {len(options) - 1}")
    for k, option in enumerate(options):
        chosen = where(apply("equal", indices.item(), k), option, chosen)
    return chosen


def _indexed(array: TracedArray, key: tuple[Any, ...]) -> Any:
    """array[key], where the key holds a traced index."""
    if any(part is None or part is Ellipsis for part in key):
        raise InputError("None and ... cannot stand beside an index that is a state or a column")
    if sum(np.ndim(part) > 0 for part in _unwrapped(key)) > 1:
        raise InputError("beside an index that is a state or a column, only one index can be a vector")
    result: Any = array
    for axis in reversed(range(len(key))):  # from the last, so that the earlier axes keep their places
        if not holds_traced_index(key[axis]):
            result = result[(*[slice(None)] * axis, key[axis])]
            continue
        result = _look_up(np.moveaxis(result, axis, 0), key[axis])
        if as_array(key[axis]).ndim:
            result = np.moveaxis(result, 0, axis)
    return result


def _compare_with_label(name: str, first: Any, second: Any) -> Any:
    column, label = (second, first) if isinstance(first, str) else (first, second)
    is_column = type(column) is Traced and column.op == "input" and column.args[0] == "column"
    if not (is_column and isinstance(label, str)):
        raise InputError('text can be compared only with a column itself, as in row.quality == "B"')
    compared = compared_labels()
    compared.comparisons.append(apply(name, column, compared.number(column.args[1], str(label))))
    return compared.comparisons[-1]


def _compares_text(name: str, operands: tuple[Any, ...]) -> bool:
    return name in ("equal", "not_equal") and any(map(holds_text, operands))


def elementwise(name: str, *operands: Any) -> Any:
    """Trace a function on each element of the operands, which broadcast.

    `name` is a key of `RULES`. Inside `uncompiled`, it may also be a path within SciPy, such as
    "special.gammainc".
    """
    if name in RULES and _SCALARS.issuperset(map(type, operands)):
        return RULES[name](*operands)
    if _compares_text(name, operands):
        sides = (np.array(operand, dtype=object) for operand in operands)
        return _wrapped(np.frompyfunc(partial(_compare_with_label, name), 2, 1)(*sides))
    if "." in name and not _uncompiled.get():
        raise InputError(f"the function {name.rpartition('.')[2]} is not one that a model can use")
    return each_element(partial(apply, name) if "." in name else RULES[name], *operands)


def each_element(rule: Callable[..., Any], *operands: Any) -> Any:
    """Apply a function of single numbers, traced or not, to each element of operands that broadcast."""
    arrays = (as_array(operand).view(np.ndarray) for operand in operands)
    with np.errstate(all="ignore"):  # a constant NaN raises the processor's flag when Python compares it
        return _wrapped(np.frompyfunc(rule, len(operands), 1)(*arrays))


def _as_equal_lists(operands: tuple[Any, ...]) -> list[list[Any]] | None:
    """The operands as lists, with scalars repeated; or None unless the rest are traced vectors of one length.

    This is the usual case, and it is quicker to trace without NumPy's broadcasting.
    """
    shapes = {x.shape if type(x) is TracedArray else () for x in operands if type(x) not in (Traced, float)}
    if len(shapes) != 1:
        return None
    shape = shapes.pop()
    if len(shape) != 1:
        return None
    return [x.tolist() if type(x) is TracedArray else [x] * shape[0] for x in operands]


def _run_ufunc(ufunc: np.ufunc, method: str, inputs: tuple[Any, ...], options: dict[str, Any]) -> Any:
    """Trace a ufunc such as `np.exp`, or one of its methods such as `np.add.reduce`."""
    name = ufunc.__name__
    target = options.pop("out", (None,))[0]
    if name == "matmul":
        result = np.matmul(*_unwrapped(inputs))
    elif _uncompiled.get() and (name == "ndtr" or name not in RULES) and not hasattr(np, name):
        result = elementwise(f"special.{name}", *inputs)
    elif name not in RULES:
        raise InputError(f"the function {name} is not one that a model can use")
    elif method == "__call__" and _SCALARS.issuperset(map(type, inputs)):
        result = RULES[name](*inputs)
    elif method == "__call__" and _compares_text(name, inputs):
        result = elementwise(name, *inputs)
    elif method == "__call__" and not options and (columns := _as_equal_lists(inputs)):
        result = np.fromiter(map(RULES[name], *columns), object, len(columns[0]))
    else:
        function = np.frompyfunc(RULES[name], ufunc.nin, 1, identity=ufunc.identity)
        options.pop("dtype", None)
        with np.errstate(all="ignore"):
            result = getattr(function, method)(*_unwrapped(inputs), **options)
    if target is None:
        return _wrapped(result)
    if target.dtype != object:
        raise InputError("an array of floats cannot be updated in place here. Write a = a + b, not a += b")
    target[...] = result
    return target


#: The traced forms of NumPy's linear algebra, by its own functions. `linear_algebra` adds them.
FUNCTIONS: dict[Any, Callable[..., Any]] = {}
_SUMMARIES = (np.mean, np.std, np.var, np.median, np.average, np.nanmean, np.nanstd, np.nanmedian)


def _run_function(function: Any, args: Any, options: Any) -> Any:
    """Trace a NumPy function that is no ufunc. Most of them work on object arrays as they are."""
    if function is np.where:
        return where(*args)
    if function in _SUMMARIES and type(args[0]) is Traced:
        raise InputError(
            f"np.{function.__name__} got a single number: a method sees one row at a time. "
            "To centre or scale a covariate, do so in the data"
        )
    if function is np.isin:
        members = np.array(list(args[1]) if isinstance(args[1], set) else args[1], dtype=object).ravel()
        is_member = np.logical_or.reduce(elementwise("equal", as_array(args[0])[..., None], members), axis=-1)
        return np.logical_not(is_member) if options.get("invert") else is_member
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
        axis = args[1] if len(args) > 1 else options.get("axis")
        return extreme.reduce(as_array(args[0]), axis)
    if function in (np.round, np.around):
        unit = 10.0 ** (args[1] if len(args) > 1 else options.get("decimals", 0))
        return elementwise("rint", args[0] * unit) / unit
    if function in FUNCTIONS:
        return FUNCTIONS[function](*args, **options)
    if function.__module__ == "numpy.linalg":
        raise InputError(
            f"numpy.linalg.{function.__name__} is not one of the functions that a model can use. Of that "
            f"module, it can use {', '.join(known.__name__ for known in FUNCTIONS)}"
        )
    return _wrapped(function(*_unwrapped(args), **{key: _unwrapped(value) for key, value in options.items()}))


def where(condition: Any, if_true: Any, if_false: Any) -> Any:
    """Choose between two values, element by element. This is a model's form of `if`.

    Parameters
    ----------
    condition : bool or array of bool
        A comparison of states, parameters or columns. Combine several with `&`, `|` and `~`.
    if_true, if_false : number or array
        The values where the condition holds, and where it does not. All three arguments broadcast.

    Returns
    -------
    number or array
        The chosen values.

    Notes
    -----
    The value that is not chosen may be NaN or infinite. It reaches neither the result nor its derivatives.
    A parameter that enters only through the condition has no gradient, and must be fixed.

    Examples
    --------
    In a model, `sf.where(np.isnan(row.effort), 1.0, row.effort)` replaces a missing covariate. The function
    also takes plain numbers:

    >>> import ssfilter as sf
    >>> sf.where([True, False], [1.0, 2.0], 0.0).tolist()
    [1.0, 0.0]
    """
    return elementwise("where", condition, if_true, if_false)


def log_gamma(x: Any) -> Any:
    """log Γ(x), for x > 0."""
    return elementwise("gammaln", x)


def normal_cdf(x: Any) -> Any:
    """The standard normal distribution function. Uncompiled, it is SciPy's, which is precise in the tails."""
    return elementwise("special.ndtr" if _uncompiled.get() else "ndtr", x)
