"""The public interface, and what it breaks of a released one."""

import dataclasses
import inspect
import math
import re
from inspect import Parameter
from types import ModuleType

import typer

import geoassim as ga
from geoassim import cli


def public_objects(module=ga, prefix=""):
    """Each public name, with those of modules and classes too."""
    for name in module.__all__:
        one = getattr(module, name)
        yield prefix + name, one
        if isinstance(one, ModuleType):
            yield from public_objects(one, f"{name}.")
        elif inspect.isclass(one) and not issubclass(one, Exception):
            fields = [field.name for field in dataclasses.fields(one)]
            for part in dir(one):
                if not part.startswith("_") and part not in fields:
                    yield f"{prefix}{name}.{part}", getattr(one, part)


def signature_of(one):
    if one in (ga.Analysis, ga.Answer, ga.CovarianceFit):
        return ": " + ", ".join(f.name for f in dataclasses.fields(one) if f.name[0] != "_")
    if not callable(one) or (inspect.isclass(one) and issubclass(one, Exception)):
        return ""
    parameters = [
        own.replace(annotation=own.empty)
        for name, own in inspect.signature(one).parameters.items()
        if name != "self"
    ]
    return str(inspect.Signature(parameters)).replace(repr(ga.plot.field), "field")


def command_lines():
    top = typer.main.get_command(cli.application())
    for name, command in {"": top, **top.commands}.items():
        for option in command.params:
            spellings = "/".join([*option.opts, *option.secondary_opts])
            default = "required" if option.required else f"default {option.default}"
            yield " ".join(f"geoassim {name} {spellings}: {default}".split())


def python_breaks(released, objects):
    """What the objects, by name, no longer allow of lines such as "f(a, b=1)" or "C: x, y"."""
    for line in released:
        name, rest = re.fullmatch(r"([\w.]+)(.*)", line).groups()
        if name not in objects:
            yield f"{name} is gone"
        elif rest.startswith(":"):
            old = rest[2:].split(", ")
            new = [f.name for f in dataclasses.fields(objects[name]) if f.name[0] != "_"]
            if new[: len(old)] != old:
                yield f"{name} no longer starts with the fields {old}"
        elif not rest:
            if inspect.isfunction(objects[name]):
                yield f"{name} must now be called"
        elif not callable(objects[name]):
            yield f"{name} can no longer be called"
        else:
            old = eval(f"lambda {rest[1:-1]}: None", {"inf": math.inf, "field": ga.plot.field})
            yield from (f"{name}: {text}" for text in _call_breaks(old, objects[name]))


def _call_breaks(released, present):
    old, new = (
        {name: one for name, one in inspect.signature(call).parameters.items() if name != "self"}
        for call in (released, present)
    )
    kinds = {one.kind for one in new.values()}
    variadic = (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD)
    for place, (name, was) in enumerate(old.items()):
        if was.kind in variadic:
            if was.kind not in kinds:
                yield f"{was} is gone"
        elif (now := new.get(name)) is None or now.kind in variadic:
            if not (was.kind == Parameter.KEYWORD_ONLY and Parameter.VAR_KEYWORD in kinds):
                yield f"{name} is gone"
        elif now.kind == Parameter.POSITIONAL_ONLY != was.kind:
            yield f"{name} is no longer a keyword"
        elif was.kind != Parameter.KEYWORD_ONLY and (
            now.kind == Parameter.KEYWORD_ONLY or list(new).index(name) != place
        ):
            yield f"{name} has moved"
        elif was.default is not Parameter.empty and repr(was.default) != repr(now.default):
            yield f"{name} has another default"
    for name, now in new.items():
        if name not in old and now.default is Parameter.empty and now.kind not in variadic:
            yield f"{name} is new and required"


def command_breaks(released, present):
    """What the present `command_lines` no longer allow of the released ones."""
    commands = _by_command(present)
    for command, old in _by_command(released).items():
        if (new := commands.get(command)) is None:
            yield f"{command} is gone"
            continue
        for was, default in old.items():
            # The order tells a switch from its negation.
            now = next((own for own in new if [s for s in own if s in was] == list(was)), None)
            if now is None:
                yield f"{command}: {'/'.join(was)} is gone"
            elif default not in ("required", new[now]):
                yield f"{command}: {was[0]} has another default"
            elif was[0][0] != "-" and _arguments(old).index(was) != _arguments(new).index(now):
                yield f"{command}: {was[0]} has moved"
        known = {spelling for was in old for spelling in was}
        for now, default in new.items():
            if default == "required" and known.isdisjoint(now):
                yield f"{command}: {now[0]} is new and required"


def _by_command(lines):
    commands = {}
    for line in lines:
        command, spellings, default = re.fullmatch(r"(.*?) (\S+): (.*)", line).groups()
        commands.setdefault(command, {})[tuple(spellings.split("/"))] = default
    return commands


def _arguments(parameters):
    return [spellings for spellings in parameters if spellings[0][0] != "-"]
