"""All that a program can rely on, as a set of lines, found through the public interface alone."""

import contextlib
import inspect
import io
import re
import sys
import tempfile
from functools import cache
from importlib.metadata import entry_points
from pathlib import Path
from typing import get_args
from unittest.mock import patch

import mpsltpq as lt

_CHAIN = 'chain = { model = "xxz", sites = 4 }\n'
_RELAX = f"{_CHAIN}beta = 1\ntimes = [0]\n"
_STRAY = "qqqqqqqq"  # so unlike any key that its refusal lists them all


def command(*words):
    """The exit code of the command `mpsltpq`, and what it printed."""
    [script] = entry_points(group="console_scripts", name="mpsltpq")
    with (
        patch.object(sys, "argv", ["mpsltpq", *map(str, words)]),
        patch("warnings.formatwarning"),
        contextlib.redirect_stdout(printed := io.StringIO()),
        contextlib.redirect_stderr(printed),
    ):
        try:
            script.load()()
        except SystemExit as stopped:
            return stopped.code, printed.getvalue()


def documented(names):
    """Those of a result that were promised. The others may change with any release."""
    return {name for name in names if not re.search(r"__|^allowed_\w+_error$|sample_rough", name)}


@cache
def surface():
    return {*_names(), *_commands(), *_study_file_keys()}


def _names():
    for name in lt.__all__:
        yield from _described(name, getattr(lt, name))
    chain = lt.models.xxz(4)
    for method in (lt.MPS(), lt.Dense(), lt.Ensemble()):
        yield from _members(f"{method!r} state", lt.prepare(chain, 0, method=method))
        yield from _members(repr(method), method)
    yield from _members("a Chain", chain)
    yield from _members("a Checkpoint", lt.Checkpoint("folder"))


def _described(name, value):
    yield name
    if inspect.ismodule(value):
        for member in value.__all__:
            yield from _described(f"{name}.{member}", getattr(value, member))
    elif inspect.isclass(value) and issubclass(value, Exception):
        yield from (f"{name} is a {base.__name__}" for base in value.__mro__[1:-1])
    elif callable(value):
        yield from (f"{name}({argument})" for argument in _arguments(value))


def _members(name, value):
    for member in dir(value):
        if not member.startswith("_"):
            yield from _described(f"{name}: {member}", getattr(value, member))


def _arguments(function):
    for place, (name, each) in enumerate(inspect.signature(function).parameters.items()):
        if each.kind is each.VAR_KEYWORD and get_args(each.annotation):  # Unpack of a TypedDict
            yield from (f"{key}=None" for key in get_args(each.annotation)[0].__annotations__)
        elif each.kind in (each.VAR_KEYWORD, each.VAR_POSITIONAL):
            yield each.kind.description
        else:
            yield name  # one that had to be given may gain a default
            yield from [] if each.default is each.empty else [f"{name}={each.default!r}"]
            if each.kind is each.POSITIONAL_OR_KEYWORD:
                yield f"{name} in place {place}"


def _commands():
    import typer

    [script] = entry_points(group="console_scripts", name="mpsltpq")
    group = typer.main.get_command(sys.modules[script.load().__module__].app)
    for name, each in {"": group, **group.commands}.items():
        for place, parameter in enumerate(each.params):
            default = "required" if parameter.required else f"default {parameter.default!r}"
            positional = parameter.param_type_name == "argument"
            for flag in [f"argument {place}"] if positional else parameter.opts:
                yield f"command {name} {flag}, {default}"
    yield from (f"example {line.split()[0]}" for line in command("example")[1].splitlines())


def _study_file_keys():
    studies = _choices(f'study = "{_STRAY}"')
    models = _choices(f'beta = 1\ntimes = [0]\nchain.model = "{_STRAY}"')
    profiles = _choices(f'{_CHAIN}times = [0]\nbeta.profile = "{_STRAY}"')
    tables = {
        **{f"study {name}": f'study = "{name}"\n' for name in studies},
        "[chain]": "beta = 1\ntimes = [0]\n[chain]\n",
        **{f"[chain] {n}": f'beta = 1\ntimes = [0]\n[chain]\nmodel = "{n}"\n' for n in models},
        **{f"[beta] {n}": f'{_CHAIN}times = [0]\n[beta]\nprofile = "{n}"\n' for n in profiles},
        "[times]": f"{_CHAIN}beta = 1\n[times]\n",
        "[drive]": f"{_RELAX}[drive]\n",
        "[[baths]]": f"{_RELAX}[[baths]]\n",
        "[[baths]] of heat": f"{_RELAX}[[baths]]\nbeta = 1\n",
        "[state]": f'{_CHAIN}times = [0]\n[state]\nname = "product"\n',
        **{
            f"[method] {name}": f'{_RELAX}[method]\nname = "{name}"\n'
            for name in _choices(f'{_RELAX}method = "{_STRAY}"')
        },
    }
    named = {
        "state": f'{_CHAIN}times = [0]\nstate = "{_STRAY}"',
        "shape": f'{_RELAX}drive = {{ terms.Sz = 1, amplitude.shape = "{_STRAY}" }}',
    }
    for kind, text in named.items():
        yield from (f"{kind} {name}" for name in _choices(text))
    for where, text in tables.items():
        yield from (f"key of {where}: {key}" for key in _choices(f"{text}{_STRAY} = 1"))


def _choices(text):
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "study.toml")).write_text(text)
        refusal = command("run", path, "--dry-run")[1]
    return refusal.split("Choose from ")[1].strip().rstrip(".").split(", ")
