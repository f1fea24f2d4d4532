"""What programs may have been written against: the public names, and the commands' flags."""

import contextlib
import importlib
import inspect
import io
import pkgutil
import re

import tyro

import experiments
import jaxshrink as js
from jaxshrink import cli


def public_objects():
    objects = {name: getattr(js, name) for name in js.__all__}
    for module in ("nn", "noise", "rules", "transforms"):
        home = objects.pop(module)
        objects |= {f"{module}.{name}": getattr(home, name) for name in home.__all__}
    return objects


def signatures():
    """Each public callable's parameters, as (name, kind, default), and each class's members."""
    objects, members = public_objects(), {}
    for name, value in list(objects.items()):
        if inspect.isclass(value):
            own = [c for c in value.__mro__ if c.__module__.startswith("jaxshrink")]
            names = {n for c in own for n in vars(c) if n == "__call__" or n[0] != "_"}
            members[name] = sorted(names)
            methods = [n for n in names if inspect.isfunction(getattr(value, n))]
            objects |= {f"{name}.{n}": getattr(value, n) for n in sorted(methods)}

    def default(parameter):
        if parameter.default is parameter.empty:
            return None
        return re.sub(" at 0x[0-9a-f]+", "", repr(parameter.default))

    def parameters(value):
        target = value.__init__ if inspect.isclass(value) else value
        return [
            [p.name, p.kind.name, default(p)]
            for p in inspect.signature(target).parameters.values()
            if not p.name.startswith("_")
        ]

    return {name: parameters(value) for name, value in objects.items()}, members


def flags():
    """The flags in the help of every command and experiment."""

    def in_help(run):
        with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
            run()
        return sorted(set(re.findall(r"(?<![\w-])--?[a-z][a-z-]*", text.getvalue())))

    found = {
        name: in_help(lambda name=name: cli.main([name, "--help"]))
        for name in ("denoise", "estimate", "fit", "sweep", "methods")
    }
    for module in pkgutil.iter_modules(experiments.__path__):
        if module.name[0] != "_":
            run = getattr(importlib.import_module(f"experiments.{module.name}"), "run", None)
            helped = run and in_help(lambda run=run: tyro.cli(run, args=["--help"]))
            found[f"experiments.{module.name}"] = helped or []
    return found
