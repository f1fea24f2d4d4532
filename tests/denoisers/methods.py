"""The methods that the contract holds for."""

import jax

import jaxshrink as js


class Firm(js.Shrinkage, kind="tests-firm"):
    """A whole method from public names: firm thresholding, scaled by each band's energy."""

    threshold: float = js.positive(1.0)
    levels: int = js.static(2)

    def transform_for(self, dims):
        return js.transforms.Haar(levels=self.levels, spatial_dims=dims)

    def measure_level(self, level):
        return (level.details**2 * level.own).sum() / len(level.bands)

    def shrink_level(self, level):
        t = self.threshold * (1 + 1 / (1 + level.totals / level.samples))
        return 2 * js.rules.soft(level.details, t) - js.rules.soft(level.details, 2 * t)


USERS = {
    "subclass": Firm(),
    "composed": js.compose(
        js.rules.bivariate,
        transform=js.transforms.DWT("db2", levels=2),
        strength=js.positive(1.0),
        window=js.static(5),
    ),
}
NAMES = [*js.methods(), *USERS]


def small(name):
    """The method with little to compile."""
    model = js.load(USERS.get(name, name))
    if name.startswith("cascade"):
        stages = 2 if name == "cascade" else 3
        return model.reinitialised(jax.random.key(0), stages=stages, width=4, coarse_width=4)
    fields = {"levels": 2, "wavelet": "haar", "iterations": 3, "radius": 1, "size": 3}
    model = model.replace(**{k: v for k, v in fields.items() if hasattr(model, k)})
    return model.replace(values=model.values**2 / 24) if hasattr(model, "values") else model
