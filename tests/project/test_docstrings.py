"""Every public callable has a signature, and a docstring with its parameters and an example."""

import doctest
import inspect
import re
from functools import cached_property

import attrs
import pytest

import rete
import yieldindex

PACKAGES = [rete, yieldindex]
# The special methods that a user calls on purpose. Others, such as __repr__, need no example.
SPECIAL_METHODS = {"__call__", "__contains__", "__getitem__", "__invert__", "__iter__", "__len__"}
# An expression defines those only to raise an error that says what to write instead.
REFUSING_CLASSES = {rete.Expr}


def is_ours(cls):
    return cls.__module__.partition(".")[0] in {package.__name__ for package in PACKAGES}


def members_of(cls):
    """Yield the public methods and properties of a class, including those inherited from ours."""
    for name in dir(cls):
        owner = next(base for base in cls.__mro__ if name in vars(base))
        is_special = name in SPECIAL_METHODS and owner not in REFUSING_CLASSES
        if is_ours(owner) and (is_special or not name.startswith("_")):
            member = getattr(cls, name)
            if callable(member) or is_property(member):
                yield name, member


def is_property(member):
    return isinstance(member, property | cached_property)


def public_objects(package):
    """Yield each public object with its name. An instance, like `agg`, stands for its class."""
    for name in package.__all__:
        exported = getattr(package, name)
        yield name, exported
        if not inspect.isroutine(exported):
            cls = exported if inspect.isclass(exported) else type(exported)
            yield from ((f"{name}.{each}", member) for each, member in members_of(cls))


PUBLIC = [(package, *found) for package in PACKAGES for found in public_objects(package)]


def cases(is_wanted):
    return pytest.mark.parametrize(
        ("package", "public"),
        [
            pytest.param(package, public, id=f"{package.__name__}.{name}")
            for package, name, public in PUBLIC
            if is_wanted(public)
        ],
    )


def is_returned(cls):
    """Tell whether a public function returns this class, so that users need not construct it."""
    routines = (public for _, _, public in PUBLIC if inspect.isroutine(public))
    returned = (str(inspect.signature(routine).return_annotation) for routine in routines)
    return any(re.search(rf"\b{cls.__name__}\b", annotation) for annotation in returned)


def names_to_mention(public):
    """Return the parameters of a callable, or the attributes of a class that users only read."""
    if inspect.isclass(public):
        if issubclass(public, Exception):
            inherited = vars(public.__base__("message"))
            return [name for name in vars(public("message")) if name not in inherited]
        if is_returned(public) and not (attrs.has(public) or issubclass(public, tuple)):
            return []
    return [name for name in inspect.signature(public).parameters if name != "self"]


def test_every_kind_of_public_object_is_found():
    found = {f"{package.__name__}.{name}" for package, name, _ in PUBLIC}
    assert found >= {
        "rete.absent",
        "rete.agg.sum",
        "rete.Engine.insert",
        "rete.Engine.rule",
        "rete.Engine.__contains__",
        "rete.Fact.of",
        "rete.Pattern.bind",
        "rete.Query.__call__",
        "rete.Stats.by_time",
        "yieldindex.Database.join",
    }


@cases(lambda public: True)
def test_has_a_docstring(package, public):
    assert (public.__doc__ or "").strip()


@cases(callable)
def test_has_a_signature(package, public):
    inspect.signature(public)


@cases(callable)
def test_mentions_its_parameters(package, public):
    prose = (public.__doc__ or "").partition(">>>")[0]
    assert [name for name in names_to_mention(public) if not re.search(rf"\b{name}\b", prose)] == []


def check_example(package, docstring):
    names = {name: getattr(package, name) for name in package.__all__}
    names["__name__"] = "__main__"
    test = doctest.DocTestParser().get_doctest(docstring or "", names, "the docstring", None, 0)
    report = []
    failed, attempted = doctest.DocTestRunner(verbose=False).run(test, out=report.append)
    assert attempted, "the docstring has no example"
    assert not failed, "".join(report)


@cases(lambda public: not is_property(public))
def test_example(package, public, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    check_example(package, public.__doc__)
    assert not list(tmp_path.iterdir()), "the example wrote to the working directory"


@pytest.mark.parametrize("package", PACKAGES, ids=lambda package: package.__name__)
def test_example_of_the_package(package):
    check_example(package, package.__doc__)
