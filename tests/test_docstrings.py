"""Every public function, class and method has a NumPy-style docstring, and its examples run."""

import dataclasses
import doctest
import inspect
import re

import pytest

import ssfilter as sf

PUBLIC = {
    f"{package.__name__.replace('ssfilter', 'sf')}.{name}": subject
    for package in (sf, sf.catalog, sf.fisheries)
    for name in package.__all__
    if callable(subject := getattr(package, name))
}
METHODS = {
    f"{path}.{name}": member
    for path, subject in PUBLIC.items()
    if inspect.isclass(subject)
    for name, member in vars(subject).items()
    if inspect.isfunction(member) and not name.startswith("_")
}
#: Those that a new user meets first.
WITH_EXAMPLES = """
    Model Positive Distribution fit compare loglik simulate filtered forecast residuals profile
    likelihood_ratio aic_table cross_validate bootstrap study load read_table catalog.LocalLevel
    fisheries.StockModel fisheries.Stock fisheries.read_stock fisheries.tables fisheries.forecast
    fisheries.advice fisheries.reference_points
    fisheries.retrospective fisheries.xsa fisheries.adapt fisheries.simulate_stock
"""


def sections(subject):
    _, *parts = re.split(r"^(\w[\w ]*)\n-{3,}\n", inspect.getdoc(subject) or "", flags=re.MULTILINE)
    return dict(zip(parts[::2], parts[1::2], strict=True))


def described(section):
    """The names that head an entry with a description under it."""
    heads = re.findall(r"^(\S.*?)(?: : .*)?\n {4}\S", section, flags=re.MULTILINE)
    return [name.lstrip("*") for head in heads for name in head.split(", ")]


def arguments(subject):
    return [name for name in inspect.signature(subject).parameters if name != "self" and name[0] != "_"]


def faults(subject):
    if not inspect.getdoc(subject):
        return ["it has no docstring"]
    if inspect.isclass(subject) and issubclass(subject, Exception):
        return []
    own = sections(subject)
    listed = described(own.get("Parameters", ""))
    if dataclasses.is_dataclass(subject):  # users read a result's fields, and do not pass them
        listed += described(own.get("Attributes", ""))
    found = [f"{name} is not described" for name in arguments(subject) if name not in listed]
    given = described(own.get("Parameters", ""))
    found += [f"{name} is no argument" for name in given if name not in arguments(subject)]
    if inspect.isfunction(subject) and "Returns" not in own:
        returned = inspect.signature(subject).return_annotation
        found += [] if returned in (None, "None") else ["it does not say what it returns"]
    return found


def test_a_wanting_docstring_is_noticed():
    def function(a, b, c) -> int:
        """A summary.

        Parameters
        ----------
        a, d : int
            Described.
        b : int
        """

    assert faults(function) == [
        "b is not described",
        "c is not described",
        "d is no argument",
        "it does not say what it returns",
    ]


@pytest.mark.parametrize("path", PUBLIC | METHODS)
def test_a_public_name_describes_its_arguments_and_result(path):
    assert not faults((PUBLIC | METHODS)[path])


@pytest.mark.parametrize(
    "path",
    sorted(
        {f"sf.{name}" for name in WITH_EXAMPLES.split()}
        | {path for path, subject in (PUBLIC | METHODS).items() if ">>>" in (subject.__doc__ or "")}
    ),
)
def test_a_docstrings_example_gives_what_it_shows(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest((PUBLIC | METHODS)[path].__doc__, {}, path, None, None)
    outcome = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE).run(example)
    assert outcome.attempted
    assert not outcome.failed
