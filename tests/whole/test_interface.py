"""The comparison with a released interface tells breaking changes from compatible ones."""

from dataclasses import make_dataclass

import pytest

from tests.whole.interface import command_breaks, python_breaks

CALL = "f(a, b=1, *, c, d='x')"
COMMAND = {
    "obs": "required",
    "grid": "default None",
    "--output/-o": "required",
    "--checks/--no-checks": "default True",
}


@pytest.mark.parametrize(
    ("present", "wanted"),
    [
        (lambda a, b=1, *, c, d="x": 0, []),
        (lambda self, a, b=1, *, c, d="x": 0, []),
        (lambda a, b=1, e=(1, 2), *, c, d="x": 0, []),
        (lambda a, b=1, *, e=print, d="x", c: 0, []),
        (lambda a=0, b=1, c=2, d="x": 0, []),
        (lambda a, b=1, *more, c, **options: 0, []),
        (lambda z, b=1, *, c, d="x": 0, ["a is gone", "z is new and required"]),
        (lambda b=1, a=0, *, c, d="x": 0, ["a has moved", "b has moved"]),
        (lambda a, e=0, b=1, *, c, d="x": 0, ["b has moved"]),
        (lambda a, *, b=1, c, d="x": 0, ["b has moved"]),
        (lambda a, /, b=1, *, c, d="x": 0, ["a is no longer a keyword"]),
        (lambda a, b=2, *, c, d="x": 0, ["b has another default"]),
        (lambda a, b=1, *, c, d: 0, ["d has another default"]),
        (lambda a, b=1, *, c: 0, ["d is gone"]),
        (lambda a, **options: 0, ["b is gone"]),
        (lambda a, b=1, *, c, d="x", e: 0, ["e is new and required"]),
    ],
)
def test_signatures(present, wanted):
    assert list(python_breaks([CALL], {"f": present})) == [f"f: {text}" for text in wanted]


@pytest.mark.parametrize(
    ("line", "objects", "wanted"),
    [
        ("f()", {"f": lambda: 0, "g": lambda a: 0}, []),
        ("f(**options)", {"f": lambda a=0, **more: 0}, []),
        ("C: x, y", {"C": make_dataclass("C", ["x", "y", "z"])}, []),
        ("C.x", {"C.x": property()}, []),
        ("f()", {"g": lambda: 0}, ["f is gone"]),
        ("f(**options)", {"f": lambda: 0}, ["f: **options is gone"]),
        ("C.x()", {"C.x": property()}, ["C.x can no longer be called"]),
        ("C.x", {"C.x": lambda self: 0}, ["C.x must now be called"]),
        ("C: x", {"C": make_dataclass("C", ["y"])}, ["C no longer starts with the fields ['x']"]),
    ],
)
def test_names(line, objects, wanted):
    assert list(python_breaks([line], objects)) == wanted


def lines_of(parameters, command="run"):
    return [f"geoassim {command} {name}: {default}" for name, default in parameters.items()]


@pytest.mark.parametrize(
    ("removed", "added", "wanted"),
    [
        (None, {"--new": "default 1", "more": "default None"}, []),
        (None, {"--output/-o": "default a.nc"}, []),
        ("--output/-o", {"--output/--out/-o": "required"}, []),
        ("--output/-o", {"--output": "required"}, ["--output/-o is gone"]),
        ("grid", {}, ["grid is gone"]),
        ("obs", {"obs": "required"}, ["obs has moved", "grid has moved"]),
        (None, {"--new": "required"}, ["--new is new and required"]),
        (None, {"grid": "required"}, ["grid has another default"]),
        (None, {"--checks/--no-checks": "default False"}, ["--checks has another default"]),
        (
            "--checks/--no-checks",
            {"--no-checks/--checks": "default True"},
            ["--checks/--no-checks is gone"],
        ),
    ],
)
def test_options(removed, added, wanted):
    present = {name: default for name, default in COMMAND.items() if name != removed} | added
    found = command_breaks(lines_of(COMMAND), lines_of(present))
    assert list(found) == [f"geoassim run: {text}" for text in wanted]


def test_a_command_may_come_but_not_go():
    run, other = lines_of(COMMAND), lines_of(COMMAND, "other")
    assert list(command_breaks(run, run + other)) == []
    assert list(command_breaks(run, other)) == ["geoassim run is gone"]
