"""Every public function, class and method has a whole numpydoc. Pytest runs the examples."""

import dataclasses
import doctest
import inspect
import re

import pytest

import geoassim as ga
from geoassim.methods.base import Method
from tests.whole import interface

PUBLIC = dict(interface.public_objects())
CLASSES = {name: one for name, one in PUBLIC.items() if inspect.isclass(one)}
FUNCTIONS = {name: one for name, one in PUBLIC.items() if inspect.isroutine(one)} | {
    f"{name}.__call__": one.__call__ for name, one in CLASSES.items() if "__call__" in dir(one)
}
DOCUMENTED = CLASSES | FUNCTIONS
METHODS = [
    name for name, one in CLASSES.items() if issubclass(one, Method) and not inspect.isabstract(one)
]
# Nobody calls these classes, so their fields are attributes and not parameters.
RESULTS = (ga.Analysis, ga.Answer, ga.CovarianceFit)


def docstring(one):
    """A method may inherit its docstring, but a class needs its own."""
    return (
        inspect.cleandoc(one.__doc__ or "") if inspect.isclass(one) else inspect.getdoc(one) or ""
    )


def sections(one):
    """The text under each heading, and under "" that before the first."""
    parts = ["", *re.split(r"^([A-Z][\w ]*)\n-{3,}$", docstring(one), flags=re.MULTILINE)]
    return {title: text.strip("\n") for title, text in zip(parts[::2], parts[1::2], strict=True)}


def described(section):
    """The names of a section's entries, each of which must have a type and a description."""
    names = []
    for entry in filter(None, re.split(r"\n(?=\S)", section)):
        found = re.fullmatch(r"(\*{0,2}\w+(?:, \*{0,2}\w+)*) : \S[^\n]*\n +\S.*", entry, re.DOTALL)
        assert found, f"not `name : type` above a description: {entry!r}"
        names += found[1].replace("*", "").split(", ")
    return names


def parameters(one):
    if inspect.isclass(one) and issubclass(one, Exception):
        return []
    return [name for name in inspect.signature(one).parameters if name != "self"]


def has_example(one):
    return bool(doctest.DocTestParser().get_examples(sections(one).get("Examples", "")))


@pytest.mark.parametrize("name", DOCUMENTED)
def test_the_summary_is_one_line(name):
    summary = sections(DOCUMENTED[name])[""].split("\n\n")[0]
    assert summary.endswith(".") and "\n" not in summary


@pytest.mark.parametrize("name", DOCUMENTED)
def test_the_parameters_are_those_of_the_signature(name):
    one = DOCUMENTED[name]
    if one in RESULTS:
        fields = {field.name for field in dataclasses.fields(one) if field.name[0] != "_"}
        attributes = set(described(sections(one).get("Attributes", "")))
        assert fields <= attributes <= fields | set(dir(one))
    else:
        assert sorted(described(sections(one).get("Parameters", ""))) == sorted(parameters(one))


@pytest.mark.parametrize("name", FUNCTIONS)
def test_what_is_returned_is_described(name):
    one = FUNCTIONS[name]
    returns = inspect.signature(one).return_annotation not in (None, "None")
    assert bool(sections(one).get("Returns")) == returns


@pytest.mark.parametrize("name", DOCUMENTED)
def test_there_is_an_example(name):
    """For a method, one in the docstring of its class will do."""
    owner = CLASSES.get(name.rpartition(".")[0])
    assert has_example(DOCUMENTED[name]) or (owner is not None and has_example(owner))


@pytest.mark.parametrize("name", METHODS)
def test_an_analysis_method_has_references(name):
    assert re.search(r"\b(19|20)\d\d\b", sections(CLASSES[name]).get("References", ""))


def test_the_walk_finds_every_kind_of_name():
    assert {"analyze", "plot.field", "kalman.Estimate.of", "GaspariCohn.__call__"} <= set(FUNCTIONS)
    assert {"OI", "KF", "LETKF", "Hybrid"} <= set(METHODS)
