"""What users may have stored with a release, or written against it.

`python tests/released/freeze.py FOLDER`, with the release on the path, writes the fixtures.
They stand for users' files: add a folder for a new release, and never regenerate an old one.
"""

import contextlib
import dataclasses
import importlib
import inspect
import io
import json
import pkgutil
import re
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import tyro
from flax import nnx

import experiments
import jaxshrink as js
from jaxshrink import cli

SIGMA = 20.0
LAYERS = {
    "generic": {"sigma": SIGMA, "learn_sigma": True},
    "per-scale": {"sigma": SIGMA},
    "soft": {"sigma": SIGMA, "frozen": True},
    "hybrid": {"sigma": SIGMA},
    "cascade": {"sigma": SIGMA},
    "composed-haar": {"sigma": SIGMA},
}


class Stop(Exception):
    pass


def pattern(*shape):
    """Edges and texture, by integer arithmetic that every platform repeats."""
    count = np.arange(np.prod(shape), dtype=np.int64)
    rough = (count**3 * 7919 + count * 104729) % 1009 % 61
    steps = sum(np.indices(shape)) // 9 % 2 * 120
    return (steps + rough.reshape(shape)).astype(np.float32)


def rational(s2, level, contrast, weights):
    return weights["top"] / (1 + (s2 * weights["by_level"][level - 1] / contrast**2) ** 2)


@dataclasses.dataclass(frozen=True)
class Unsharp:
    margin = 1

    def analyse(self, x):
        low = (x + jnp.roll(x, 1, -1) + jnp.roll(x, -1, -1)) / 3
        return js.transforms.Coefficients(approximation=low, details=((x - low,),), shape=x.shape)

    def synthesise(self, coefficients):
        return coefficients.approximation + coefficients.details[0][0]


# What `load` has to be given again.
CODE = {
    "composed-haar": {"rule": js.rules.coupled(rational)},
    "composed-dwt": {"rule": js.rules.soft},
    "composed-swt": {"rule": js.rules.garrote},
    "composed-dct": {"rule": js.rules.soft},
    "composed-lifting": {"rule": js.rules.soft},
    "composed-neigh": {"rule": js.rules.neigh},
    "composed-own": {"rule": js.rules.soft, "transform": Unsharp()},
}


def tiny_cascade(channels):
    model = js.load("cascade", channels=channels)
    model = model.reinitialised(jax.random.key(0), stages=2, width=4, coarse_width=4)
    return model.replace(weights=model.weights | {"write": 30 * model.weights["write"]})


def denoisers():
    t = js.transforms
    models = {name: js.load(name) for name in js.methods()}
    models |= {
        "cascade": tiny_cascade(1),
        "cascade-colour": tiny_cascade(3),
        "generic-periodic": js.load("generic", boundary="periodic", levels=2),
        "garrote-coupled": js.load("garrote", coupled=True, levels=2),
        "bayes-periodic": js.load("bayes", boundary="periodic", levels=2, wavelet="bior2.2"),
        "block-stationary": js.load("block", stationary=True, levels=2, wavelet="db2"),
        "bivariate-signal": js.load("bivariate", stationary=True, levels=3),
        "bivariate-volume": js.load("bivariate", stationary=True, levels=1, wavelet="db2"),
    }
    transforms = {
        "dwt": t.DWT("sym4", levels=2),
        "swt": t.SWT("bior2.2", levels=2, boundary="periodic"),
        "dct": t.WindowedDCT(size=3),
        "lifting": t.Lifting(levels=2, edge=5.0),
        "neigh": t.Haar(levels=2),
        "own": Unsharp(),
    }
    for name, transform in transforms.items():
        rule = CODE[f"composed-{name}"]["rule"]
        models[f"composed-{name}"] = js.compose(rule, transform=transform, threshold=1.5)
    models["composed-haar"] = js.compose(
        CODE["composed-haar"]["rule"],
        transform=t.Haar(levels=2),
        contrast=3.0,
        weights={"top": 0.9, "by_level": [1.0, 2.0]},
    )
    return models


def output(name, model):
    if name.endswith("colour"):
        return model(pattern(21, 26, 3), SIGMA, channel_axis=-1)
    if name.endswith("volume"):
        return model(pattern(6, 7, 9), SIGMA, spatial_dims=3)
    return model(pattern(150) if name.endswith("signal") else pattern(21, 26), SIGMA)


def sweep(out, progress=None):
    haar = js.transforms.Haar(levels=1)
    methods = {
        "soft": js.load("soft", threshold=1.0, levels=1),
        "mine": js.compose(js.rules.garrote, transform=haar, threshold=1.0),
        "own": js.compose(
            js.rules.coupled(rational),
            transform=haar,
            contrast=3.0,
            weights={"top": 0.9, "by_level": [1.0]},
        ),
    }
    images = [pattern(16, 16), pattern(16, 16).T]
    options = {"train": images, "fit": {"soft": "each", "mine": "each"}, "data_range": 255}
    key = jax.random.key(0)
    return js.sweep(methods, images, [10, 30], key=key, out=out, progress=progress, **options)


def train(start, checkpoint, progress=None):
    images = [pattern(20, 20), pattern(20, 20).T]
    return js.fit(
        start,
        images,
        sigmas=[10, 30],
        key=jax.random.key(0),
        optimizer="descent",
        steps=10,
        learning_rate=0.02,
        batch_size=2,
        crop=16,
        validation=images[:1],
        checkpoint=checkpoint,
        progress=progress,
    )


def layer_state(layer):
    """Each variable's path, kind and value."""
    return {
        "/".join(map(str, path)): (
            isinstance(variable, nnx.Param),
            np.asarray(jax.tree.leaves(variable)[0]),
        )
        for path, variable in nnx.to_flat_state(nnx.state(layer))
    }


def signatures():
    """Each public callable's parameters, as (name, kind, default), and each class's members."""
    objects = {name: getattr(js, name) for name in js.__all__}
    for module in ("nn", "noise", "rules", "transforms"):
        home = objects.pop(module)
        objects |= {f"{module}.{name}": getattr(home, name) for name in home.__all__}
    members = {}
    for name, value in list(objects.items()):
        if inspect.isclass(value):
            own = [c for c in value.__mro__ if c.__module__.startswith("jaxshrink")]
            names = {n for c in own for n in vars(c) if n == "__call__" or n[0] != "_"}
            members[name] = sorted(names)
            methods = [n for n in names if inspect.isfunction(getattr(value, n))]
            objects |= {f"{name}.{n}": getattr(value, n) for n in sorted(methods)}

    def parameters(value):
        target = value.__init__ if inspect.isclass(value) else value
        return [
            [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
            for p in inspect.signature(target).parameters.values()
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


def stop_at(*where):
    def progress(*now):
        if now[: len(where)] == where:
            raise Stop

    return progress


def freeze(folder):
    models, arrays = denoisers(), {}
    for name, model in models.items():
        js.save(model, folder / f"denoisers/{name}.safetensors")
        arrays[f"output/{name}"] = output(name, model)
    trainable = {}
    for name, options in LAYERS.items():
        state = layer_state(js.nn.Denoise(models[name], **options))
        trainable[name] = {path: is_param for path, (is_param, _) in state.items()}
        arrays |= {f"layer/{name}/{path}": value for path, (_, value) in state.items()}
    with contextlib.suppress(Stop):
        sweep(folder / "sweep", stop_at("mine", 10))
    with contextlib.suppress(Stop):
        train(models["generic-periodic"], folder / "training.checkpoint", stop_at(5))
    arrays["sweep"] = [row["psnr"] for row in sweep(None).rows]
    arrays["training"] = train(models["generic-periodic"], None).losses
    np.savez_compressed(folder / "arrays.npz", **arrays)
    parameters, members = signatures()
    interface = {
        "signatures": parameters,
        "members": members,
        "fields": {n: [f.name for f in dataclasses.fields(js.load(n))] for n in js.methods()},
        "flags": flags(),
        "layers": trainable,
    }
    sections = [
        f'"{title}": {{\n'
        + ",\n".join(f' "{name}": {json.dumps(value)}' for name, value in section.items())
        + "\n}"
        for title, section in interface.items()
    ]
    (folder / "interface.json").write_text("{\n" + ",\n".join(sections) + "\n}\n")


if __name__ == "__main__":
    freeze(Path(sys.argv[1]))
