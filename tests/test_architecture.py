"""Rules of the package's structure, read from its source. import-linter checks the layers."""

import ast
import graphlib
from pathlib import Path

import pytest

import ssfilter
from ssfilter.engines.registry import ENGINES

PACKAGE = Path(ssfilter.__file__).parent
TREES = {
    file.relative_to(PACKAGE).as_posix(): ast.parse(file.read_text(encoding="utf-8"))
    for file in sorted(PACKAGE.rglob("*.py"))
}


def places(is_fault, trees=TREES, allowed=()):
    return [
        f"{name}:{node.lineno}"
        for name, tree in trees.items()
        if not name.startswith(allowed)
        for node in ast.walk(tree)
        if is_fault(node)
    ]


def opens_a_fit(node):
    is_private_part = isinstance(node, ast.Attribute) and node.attr in ("_fitted", "_maximum", "_setup")
    return is_private_part and ast.unparse(node.value) != "self"


def is_engine_name(node):
    return isinstance(node, ast.Constant) and node.value in ENGINES


def names_an_engine(node):
    """Whether it compares something with an engine's name, or looks that up."""
    if isinstance(node, ast.Compare):
        return any(map(is_engine_name, ast.walk(node)))
    if isinstance(node, ast.Subscript):
        return is_engine_name(node.slice)
    is_get = isinstance(node, ast.Call) and getattr(node.func, "attr", "") == "get"
    return is_get and any(map(is_engine_name, node.args))


def searches_a_sentence(node):
    """Whether it looks for several words in a string, as a decision by a message's wording would."""

    def is_phrase(part):
        texts = [x.value for x in ast.walk(part) if isinstance(x, ast.Constant) and isinstance(x.value, str)]
        return any(len(text.split()) > 1 for text in texts)

    if isinstance(node, ast.Compare) and isinstance(node.ops[0], ast.In | ast.NotIn):
        sought_in = ast.unparse(node.comparators[0])
        return is_phrase(node.left) and any(word in sought_in for word in ("warn", "doubt", "note", "error"))
    is_search = isinstance(node, ast.Call) and getattr(node.func, "attr", "") in ("startswith", "endswith")
    return is_search and any(map(is_phrase, node.args))


def imports(tree, trees):
    """The modules that one imports anywhere, even inside a function. Imports for type checkers never run."""
    for_types = [
        x for x in ast.walk(tree) if isinstance(x, ast.If) and ast.unparse(x.test) == "TYPE_CHECKING"
    ]
    skipped = {node for block in for_types for node in ast.walk(block)}
    for node in set(ast.walk(tree)) - skipped:
        if isinstance(node, ast.Import):
            choices = [[alias.name] for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            choices = [[f"{node.module}.{alias.name}", node.module] for alias in node.names]
        else:
            continue
        for dotted in choices:
            stems = [name.removeprefix("ssfilter.").replace(".", "/") for name in dotted]
            files = [
                file for stem in stems for file in (f"{stem}.py", f"{stem}/__init__.py") if file in trees
            ]
            if dotted[0].startswith("ssfilter.") and files:
                yield files[0]


def check_no_circle(trees):
    graphlib.TopologicalSorter({name: set(imports(tree, trees)) for name, tree in trees.items()}).prepare()


def test_only_the_fitted_model_opens_a_fit():
    assert not places(opens_a_fit, allowed=("inference/fitted_model.py",))


def test_nothing_names_an_engine():
    assert not places(names_an_engine)


def test_no_decision_depends_on_a_messages_wording():
    assert not places(searches_a_sentence)


def test_there_is_no_import_circle():
    check_no_circle(TREES)


@pytest.mark.parametrize(
    ("is_fault", "code"),
    [
        (opens_a_fit, "fit._fitted.problem"),
        (names_an_engine, "engine in ('guided', 'annealed')"),
        (names_an_engine, "fits.get('laplace')"),
        (names_an_engine, "fits['grid']"),
        (searches_a_sentence, "'heavy-tailed near' in doubt"),
        (searches_a_sentence, "text.startswith(f'{name} is at its')"),
    ],
)
def test_each_rule_notices_a_breach(is_fault, code):
    assert places(is_fault, {"a.py": ast.parse(code)}) == ["a.py:1"]


def test_a_circle_through_a_function_is_noticed():
    sources = {"a.py": "from ssfilter.b.c import x", "b/c.py": "def f():\n    from ssfilter import a"}
    with pytest.raises(graphlib.CycleError):
        check_no_circle({name: ast.parse(code) for name, code in sources.items()})
