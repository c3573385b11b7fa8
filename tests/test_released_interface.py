"""A program written against a release keeps working: its names, modules and arguments remain."""

import importlib
import inspect
import json

import jaxmatch as jm
from tests.helpers import DATA


def describe(package):
    """Each public name's module, and its arguments as [name, is positional, default]."""
    found = {}
    for module in (package, package.solvers, package.circuits, package.plot):
        for name in module.__all__:
            member = getattr(module, name)
            if inspect.ismodule(member) or name in ("Model", "Status"):
                continue
            found[f"{module.__name__}:{name}"] = (
                member.__module__,
                [
                    [each.name, each.kind == each.POSITIONAL_OR_KEYWORD, _default(each)]
                    for each in inspect.signature(member).parameters.values()
                ],
            )
    return found


def _default(parameter):
    if parameter.default is parameter.empty:
        return "required"
    return "function" if callable(parameter.default) else repr(parameter.default)


def test_released_names_keep_their_modules_and_arguments():
    now = describe(jm)
    for name, (module, arguments) in json.loads(
        (DATA / "released_interface.json").read_text()
    ).items():
        assert hasattr(importlib.import_module(module), name.split(":")[1]), name
        present = now[name][1]
        for place, (argument, positional, default) in enumerate(arguments):
            kept = next(each for each in present if each[0] == argument)
            assert not positional or (kept[1] and present.index(kept) == place), (name, argument)
            assert default in ("required", kept[2]), (name, argument)
        released = [each[0] for each in arguments]
        assert all(each[0] in released or each[2] != "required" for each in present), name
