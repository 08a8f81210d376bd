"""Priors as text, such as "lognormal(log(0.3), 0.5)", on the command line and in TOML files."""

import ast
import inspect
import math
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from ssfilter.errors import InputError, choices
from ssfilter.io.toml import Section
from ssfilter.model import priors
from ssfilter.model.base import Model, declared_parameters, with_priors
from ssfilter.model.distributions import Beta, Gamma, LogNormal, Normal, StudentT
from ssfilter.model.prior_terms import Density, checked_density

#: The version of a file of priors.
FORMAT = 1
NONE = "none"
# Each family's forms. Where other programs differ in what the arguments mean, they must be named.
_FAMILIES: dict[str, list[Callable[..., Density]]] = {
    "normal": [Normal],
    "lognormal": [LogNormal, lambda *, median, log_sd: LogNormal(math.log(median), log_sd)],
    "student-t": [lambda *, mean, scale, df: StudentT(mean, scale, df)],
    "gamma": [
        lambda *, mean, sd: Gamma(mean, sd),
        lambda *, shape, rate: Gamma(shape / rate, math.sqrt(shape) / rate),
    ],
    "beta": [lambda *, mean, precision: Beta(mean, precision), lambda *, a, b: Beta(a / (a + b), a + b)],
    "exponential": [priors.Exponential, lambda *, rate: priors.Exponential(mean=1 / rate)],
    "uniform": [priors.Uniform],
    "log-uniform": [priors.LogUniform],
    "half-normal": [priors.HalfNormal],
    "cauchy": [priors.Cauchy],
    "half-cauchy": [priors.HalfCauchy],
    "inverse-gamma": [priors.InverseGamma],
    "dirichlet": [priors.Dirichlet],
    "lkj": [priors.LKJ],
    "inverse-wishart": [priors.InverseWishart],
    "flat": [priors.Flat],
}
_FUNCTIONS: dict[str, Callable[[float], float]] = {"log": math.log, "exp": math.exp, "sqrt": math.sqrt}
_EXAMPLE = "normal(0, 1) or lognormal(median=0.3, log_sd=0.5)"


def _value(node: ast.expr) -> Any:
    """A number, a list, a quotient, or a log or the like. Nothing is run as code."""
    match node:
        case ast.Constant(value=int() | float() as number) if not isinstance(number, bool):
            return float(number)
        case ast.UnaryOp(op=ast.USub() | ast.UAdd()):
            return _value(node.operand) * (-1.0 if isinstance(node.op, ast.USub) else 1.0)
        case ast.BinOp(op=ast.Div()):
            return _value(node.left) / _value(node.right)
        case ast.List(elts=items):
            return [_value(item) for item in items]
        case ast.Call(func=ast.Name(id=name), args=[argument], keywords=[]) if name in _FUNCTIONS:
            return _FUNCTIONS[name](_value(argument))
    raise SyntaxError


def _form_text(family: str, form: Callable[..., Density]) -> str:
    arguments = inspect.signature(form).parameters.values()
    return f"{family}({', '.join(x.name + ('=' if x.kind is x.KEYWORD_ONLY else '') for x in arguments)})"


def read_prior(text: str) -> Density | None:
    """An error is a clause, without the place. "none" gives None."""
    match = re.fullmatch(r"\s*(?:sf\.)?([\w -]+?)\s*(\(.*\))?\s*", text.replace("\u2212", "-"), re.DOTALL)
    if not match:
        raise InputError(f"{text!r} is not a prior such as {_EXAMPLE}")
    word = re.sub("[ _-]", "", match[1]).lower()
    if word == NONE and not match[2]:
        return None
    family = next((name for name in _FAMILIES if name.replace("-", "") == word), None)
    if family is None:
        known = choices(match[1], _FAMILIES, most=len(_FAMILIES))
        raise InputError(f"there is no family of priors {match[1]!r}. {known.removesuffix('.')}")
    try:
        call = ast.parse(f"prior{match[2] or '()'}".replace("np.", ""), mode="eval").body
        if not (isinstance(call, ast.Call) and isinstance(call.func, ast.Name)):
            raise SyntaxError
        arguments, keywords = (
            list(map(_value, call.args)),
            {str(x.arg): _value(x.value) for x in call.keywords},
        )
        for form in _FAMILIES[family]:
            try:
                inspect.signature(form).bind(*arguments, **keywords)
            except TypeError:
                continue
            return checked_density(form(*arguments, **keywords))
    except InputError:
        raise
    except (SyntaxError, TypeError, RecursionError, MemoryError):
        raise InputError(f"the arguments of {text!r} must be numbers, as in {_EXAMPLE}") from None
    except (ValueError, ArithmeticError):
        raise InputError(f"an argument of {text!r} is out of its range") from None
    forms = " or ".join(_form_text(family, form) for form in _FAMILIES[family])
    raise InputError(f"{text!r} must have the form {forms}")


def prior_texts(section: Section) -> dict[str, str]:
    """The priors in a table of settings, by parameter or element. A nested table holds elements."""
    texts: dict[str, str] = {}
    for name in section.values:
        value = section.take(name)
        own = (
            {f"{name}[{key}]": x for key, x in value.items()} if isinstance(value, Mapping) else {name: value}
        )
        if not all(isinstance(text, str) for text in own.values()):
            raise section.refuse(name, f'must be text in quotes, such as "normal(0, 1)", and is {value!r}')
        texts |= own
    return texts


def with_section(model: Model, section: Section) -> Any:
    """A copy of the model, with the priors in a table of settings. Errors name their lines."""
    for name, text in sorted(prior_texts(section).items(), key=lambda item: "[" in item[0]):
        try:
            model = with_priors(model, {name: read_prior(text)})
        except InputError as error:
            key = name if name in section.values else name.partition("[")[0]
            raise section.refuse(key, f"cannot be used: {str(error).removesuffix('.')}") from None
    return model


def with_file(model: Model, file: Path) -> Any:
    """Likewise from a TOML file, which has them at its top or in a table [priors]."""
    top = Section.read(file)
    if not (isinstance(top.values.get("format"), str) and "format" in declared_parameters(model)):
        top.check_format(FORMAT)
        top.values.pop("format", None)
    has_table = isinstance(top.values.get("priors"), Mapping)
    section = top.section("priors") if has_table else top
    if not section.values:
        raise InputError(f"{file} has no priors.")
    model = with_section(model, section)
    top.finish()
    return model
