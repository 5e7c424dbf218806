"""Every public name, with its arguments and their defaults. It wrote api-6723abf.json."""

import argparse
import inspect

import torchwot
from torchwot._cli.parser import build_parser


def public_api():
    found = {}
    for package in ("", "costs", "economics", "nn", "solvers", "sweeps"):
        module = getattr(torchwot, package) if package else torchwot
        for name in module.__all__:
            found |= described(f"{module.__name__}.{name}", getattr(module, name))
    (commands,) = (a for a in build_parser()._actions if isinstance(a, argparse._SubParsersAction))
    for name, command in commands.choices.items():
        found[f"torchwot {name}"] = {
            "positional": [action.dest for action in command._actions if not action.option_strings],
            "named": [flag for action in command._actions for flag in action.option_strings],
        }
    return found


def described(name, thing):
    found = {name: arguments(thing)}
    for owner in getattr(thing, "__mro__", ()):
        if owner.__module__.startswith("torchwot"):
            members = {**dict.fromkeys(inspect.get_annotations(owner)), **vars(owner)}
            found |= {f"{name}.{k}": arguments(v) for k, v in members.items() if k[0] != "_"}
    return found


def arguments(thing):
    is_ours = callable(thing) and not (
        isinstance(thing, type) and issubclass(thing, Exception | int)
    )
    parameters = inspect.signature(thing).parameters.values() if is_ours else ()
    found = {"positional": [], "named": []}
    for parameter in parameters:
        if not parameter.name.startswith("_"):
            kind = "named" if parameter.kind == parameter.KEYWORD_ONLY else "positional"
            found[kind].append(str(parameter.replace(annotation=parameter.empty)))
    return found
