"""What other people's programs may rely on: public Python names, commands and flags.

`python tests/support/surface.py` prints it, which is how a release's file in `released/` is made.
"""

import dis
import importlib
import inspect
import json

import click

PUBLIC_MODULES = [
    "qkdpost",
    "qkdpost.sifting",
    "qkdpost.timetags",
    "qkdpost_services",
    "qkdpost_simulators",
    "qkdpost_simulators.planner",
    "qkdpost_simulators.tags",
]
_PLAIN = type(None), bool, int, float, str, bytes, tuple


def _is_ours(kind):
    return kind.__module__.startswith("qkdpost")


def _default(value):
    return repr(value) if isinstance(value, _PLAIN) else "…"


def _arguments(function):
    """Each as `name`, `name=default`, `*name` or `**name`, with `*` where Python has it."""
    if fields := getattr(function, "model_fields", None):  # its signature is made on first use
        return ["*"] + [
            name if field.is_required() else f"{name}={_default(field.default)}"
            for name, field in fields.items()
        ]
    try:
        signature = inspect.signature(function)
    except ValueError:  # inherited from a built-in type
        return []
    bare = [p.replace(annotation=p.empty, default=p.empty) for p in signature.parameters.values()]
    shown = []
    for old, new in zip(signature.parameters.values(), bare, strict=True):
        if old.kind is old.KEYWORD_ONLY and not any(text.startswith("*") for text in shown):
            shown.append("*")
        shown.append(str(new) + ("" if old.default is old.empty else f"={_default(old.default)}"))
    return shown


def _members(kind):
    found = {}
    for base in filter(_is_ours, reversed(kind.__mro__)):
        found |= dict.fromkeys(inspect.get_annotations(base))
        if inspect.isfunction(init := vars(base).get("__init__")):
            steps = dis.get_instructions(init)
            found |= dict.fromkeys(step.argval for step in steps if step.opname == "STORE_ATTR")
        for name in vars(base):
            value = getattr(kind, name, None)
            is_method = inspect.isfunction(value) or inspect.ismethod(value)
            found[name] = _arguments(value) if is_method else None
    protocols = "__enter__", "__iter__", "__len__", "__add__", "__call__"
    return {
        name: value
        for name, value in found.items()
        if name in protocols or not name.startswith(("_", "model_"))
    }


def python_names():
    """A function's or class's arguments, or None for any other value."""
    names = {}
    for module in map(importlib.import_module, PUBLIC_MODULES):
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            names[path] = _arguments(value) if callable(value) else None
            if inspect.isclass(value):
                names |= {f"{path}.{key}": member for key, member in _members(value).items()}
                bases = [base.__name__ for base in value.__mro__ if issubclass(base, Exception)]
                names |= {f"{path} is a {base}": None for base in bases[1:]}
    return names


def command_line():
    """For each command, flag and argument, how it is used."""
    from qkdpost_services.cli import main

    found = {}
    for name in "", *main.list_commands(None):
        command = main.get_command(None, name) or main
        prefix = f"qkdpost {name}".strip()
        found[prefix] = {}
        places = (f"argument {place}" for place in range(1, 100))
        for param in command.params:
            is_option = isinstance(param, click.Option)
            default = param.to_info_dict()["default"]
            use = {
                "values": 0 if is_option and param.is_flag else param.nargs,
                "repeats": param.multiple,
                "required": param.required,
                "default": _default(default),
                "choices": sorted(getattr(param.type, "choices", ())),
            }
            for flag in param.opts + param.secondary_opts if is_option else [next(places)]:
                found[f"{prefix} {flag}"] = {key: value for key, value in use.items() if value}
    return found


def current():
    return {"python": python_names(), "commands": command_line()}


if __name__ == "__main__":
    parts = [
        f'"{part}": {{\n'
        + ",\n".join(
            f"{json.dumps(k)}: {json.dumps(v, ensure_ascii=False)}" for k, v in rows.items()
        )
        + "\n}"
        for part, rows in current().items()
    ]
    print("{" + ",\n".join(parts) + "}")
