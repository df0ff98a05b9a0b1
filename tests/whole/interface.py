"""The public interface, as lines of text."""

import dataclasses
import inspect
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
    if one in (ga.Analysis, ga.CovarianceFit):
        return ": " + ", ".join(f.name for f in dataclasses.fields(one) if f.name[0] != "_")
    if not callable(one) or (inspect.isclass(one) and issubclass(one, Exception)):
        return ""
    parameters = [
        own.replace(annotation=own.empty)
        for name, own in inspect.signature(one).parameters.items()
        if name != "self"
    ]
    return str(inspect.Signature(parameters)).replace(repr(ga.plot.field), "field")


def python_lines():
    return [name + signature_of(one) for name, one in public_objects()]


def command_lines():
    top = typer.main.get_command(cli._app)
    for name, command in {"": top, **top.commands}.items():
        for option in command.params:
            spellings = "/".join([*option.opts, *option.secondary_opts])
            default = "required" if option.required else f"default {option.default}"
            yield " ".join(f"geoassim {name} {spellings}: {default}".split())
