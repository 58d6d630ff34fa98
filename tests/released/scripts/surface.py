"""Prints the commands and the exports as facts, each of which a later version must keep true.

Whatever may grow, such as a flag's choices, has one fact for each of its members.
"""

import dataclasses
import inspect
import json
import runpy
import sys

import click

import tallywire


def root_command():
    """Caught as it starts, so that it does not matter which module holds it."""
    caught = []
    click.Command.main = lambda command, *_, **__: caught.append(command)
    try:
        runpy.run_module("tallywire", run_name="__main__")
    except SystemExit:
        return caught[0]


def command_facts(command, path):
    context = click.Context(command, **command.context_settings)
    parameters = command.get_params(context)
    yield f"{path} requires", [p.opts for p in parameters if p.required]
    for place, argument in enumerate(p for p in parameters if isinstance(p, click.Argument)):
        yield f"{path} argument {place} takes", argument.nargs
    for option in (p for p in parameters if isinstance(p, click.Option)):
        described = option.to_info_dict()
        for flag in option.opts + option.secondary_opts:
            for key in ("envvar", "default", "is_flag", "multiple", "nargs"):
                yield f"{path} {flag} {key}", described[key]
            for choice in described["type"].get("choices", ()):
                yield f"{path} {flag} takes {choice}", True
            if isinstance(option.type, click.IntRange | click.FloatRange):
                yield f"{path} {flag} range", [option.type.min, option.type.max]
    if isinstance(command, click.Group):
        for name in command.list_commands(context):
            yield from command_facts(command.get_command(context, name), f"{path} {name}")


def function_facts(function, path):
    yield f"{path} is a coroutine", inspect.iscoroutinefunction(function)
    parameters = inspect.signature(function).parameters.values()
    yield f"{path} requires", [p.name for p in parameters if p.default is p.empty]
    for place, parameter in enumerate(parameters):
        if parameter.kind is not parameter.KEYWORD_ONLY:
            yield f"{path} argument {place}", parameter.name
        if parameter.kind is not parameter.POSITIONAL_ONLY:
            yield f"{path} keyword {parameter.name}", repr(parameter.default)


def class_facts(cls, path):
    for base in cls.__mro__[1:]:
        if base.__module__ == "builtins" or base.__name__ in tallywire.__all__:
            yield f"{path} is a {base.__name__}", True
    yield f"{path} is hashable", cls.__hash__ is not None
    if dataclasses.is_dataclass(cls):
        yield f"{path} is frozen", cls.__dataclass_params__.frozen
        for place, field in enumerate(dataclasses.fields(cls)):
            yield f"{path} field {place}", field.name
    for name, member in inspect.getmembers(cls):
        # Only `Site.counter` makes a Counter, so its constructor is not public.
        if name == "__init__" and cls is tallywire.Counter:
            continue
        if inspect.isfunction(member) and (name.endswith("__") or not name.startswith("_")):
            yield from function_facts(member, f"{path}.{name}")
        elif not name.startswith("_"):
            yield f"{path}.{name} exists", True


def export_facts():
    for name in tallywire.__all__:
        value = getattr(tallywire, name)
        yield from (class_facts if inspect.isclass(value) else function_facts)(value, name)


facts = {
    "exports": dict(export_facts()),
    "commands": dict(command_facts(root_command(), "tallywire")),
}
json.dump(facts, sys.stdout, default=str)
