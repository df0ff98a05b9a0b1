"""What typer lacks: groups of options, headings in plain help, and lists of files."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

from typer.core import TyperCommand

from geoassim.cli.options import GROUPS, HEADINGS
from geoassim.errors import InputError, listing


def _amount_or_share(text: str) -> float | str:
    if text.endswith("%") and 0 < float(text[:-1]) < float("inf"):
        return text
    return float(text)


# Options that take one value, or one for each quantity.
_BY_QUANTITY: dict[str, Callable[[str], Any]] = {
    "error": float,
    "std": _amount_or_share,
    "field": str,
}


def _by_quantity(name: str, texts: list[str]) -> Any:
    """The last of some plain values, or else a dict."""
    pairs = [text.rpartition("=") for text in texts]
    try:
        values = {quantity.strip(): _BY_QUANTITY[name](text) for quantity, _, text in pairs}
    except ValueError:
        raise InputError(
            f"--{name} takes a number, or such as ozone=5, not {listing(map(repr, texts))}."
        ) from None
    if "" in values and len(values) > 1:
        raise InputError(f"Give either one --{name}, or one for each quantity, as QUANTITY=VALUE.")
    return values.get("", values or None)


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Replace each parameter whose type is in `GROUPS` by the options that make it up."""
    own = inspect.signature(command).parameters
    groups = {
        name: one.annotation
        for name, one in own.items()
        if any(one.annotation is kind for kind in GROUPS)
    }
    parameters = []
    for name, parameter in own.items():
        if name not in groups:
            parameters.append(parameter.replace(kind=parameter.KEYWORD_ONLY))
            continue
        for part in inspect.signature(groups[name]).parameters.values():
            if (annotation := GROUPS[groups[name]].get(part.name)) is not None:
                parameters.append(part.replace(kind=part.KEYWORD_ONLY, annotation=annotation))

    @functools.wraps(command)
    def run(**values: Any) -> None:
        for name in _BY_QUANTITY.keys() & values.keys():
            values[name] = _by_quantity(name, values[name] or [])
        made = {
            name: kind(**{part: values.pop(part) for part in GROUPS[kind]})
            for name, kind in groups.items()
        }
        command(**values, **made)

    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return run


class Command(TyperCommand):
    def format_options(self, ctx: Any, formatter: Any) -> None:
        params = self.get_params(ctx)
        records = {one.name: one.get_help_record(ctx) for one in params}
        arguments = [one.name for one in params if one.param_type_name == "argument"]
        sections = {"Arguments": arguments} | {k: text.split() for k, text in HEADINGS.items()}
        for heading, names in (sections | {"Other options": list(records)}).items():
            if rows := [record for name in names if (record := records.pop(name, None))]:
                with formatter.section(heading):
                    # Some releases of typer escape for rich even in plain help.
                    formatter.write_dl([(term, text.replace("\\[", "[")) for term, text in rows])

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        """One --background or --wind may take several files, as a shell's pattern gives them."""
        flags = {
            name
            for param in self.get_params(ctx)
            if getattr(param, "is_flag", False)
            for name in (*param.opts, *param.secondary_opts)
        }
        option, has_value, further, positional = "", True, [], False
        for number, word in enumerate(args):
            if not has_value:
                has_value = True
            elif word.startswith("-"):
                option, has_value = word.partition("=")[0], "=" in word or word in flags
            elif option in ("--background", "--wind"):
                further.append((number, option))
            else:
                positional = True
        spelled = list(args)
        # If OBS stands nowhere else, it is the last of these files.
        for number, option in further if positional else further[:-1]:
            spelled[number] = f"{option}={args[number]}"
        return super().parse_args(ctx, spelled)
