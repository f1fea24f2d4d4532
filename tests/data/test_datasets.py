from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image

import jaxshrink as js
from jaxshrink.data import _datasets


def write(path, value=0, dtype=np.uint8, shape=(6, 7)):
    path.parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray(np.full(shape, value, dtype)).save(path)


def test_the_embedded_splits_share_nothing():
    names = [name for split in _datasets.SPLITS for name in js.dataset(split=split).names]
    assert sorted(names) == sorted(set(js.dataset().names))


def test_a_folder(tmp_path, monkeypatch):
    for i in range(8):
        write(tmp_path / f"{i}.PNG", i)
    (tmp_path / "notes.txt").write_text("stray")
    (tmp_path / "._0.PNG").write_text("resource fork")
    monkeypatch.setattr(_datasets, "_CACHE_BYTES", 100)
    first = lambda split: [image[0, 0] for image in js.dataset(tmp_path, split)]  # noqa: E731
    assert (first(None), first("test"), first("train")) == (
        list(range(8)),
        [1, 5],
        [0, 2, 3, 4, 6, 7],
    )
    assert js.dataset(tmp_path, colour=True, crop=4)[-1].shape == (4, 4, 3)


def test_grey_is_luma_and_units_are_the_files(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", np.full((5, 5, 3), [10000, 20000, 30000], np.uint16))
    images = js.dataset(tmp_path)
    assert (images[0][0, 0], images.data_range) == (18150, 65535)


def test_a_stack_gives_its_slices(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", np.ones((3, 5, 6), np.float32), photometric="minisblack")
    assert [image.shape for image in js.dataset(tmp_path)] == [(5, 6)] * 3


def test_the_bsds500_split(tmp_path):
    files = {"train": [1], "test": [2], "val": [101085, 156065, 3096, 351093, 361010, 97033]}
    for folder, names in files.items():
        for name in names:
            write(tmp_path / "data" / "images" / folder / f"{name}.jpg")
    found = [
        [n.split("/")[-1][:-4] for n in js.dataset(tmp_path, s).names] for s in _datasets.SPLITS
    ]
    assert found == [["1", "2"], ["156065", "361010", "97033"], ["101085", "3096", "351093"]]


def test_bad_folders(tmp_path):
    with pytest.raises(FileNotFoundError, match="no folder"):
        js.dataset(tmp_path / "absent")
    with pytest.raises(ValueError, match="no images"):
        js.dataset(tmp_path)
    write(tmp_path / "a.png"), write(tmp_path / "b.png", dtype=np.uint16)
    with pytest.raises(ValueError, match="bit depth"):
        js.dataset(tmp_path)
    (tmp_path / "b.png").write_bytes(b"nothing")
    with pytest.raises(ValueError, match=r"cannot read.*b\.png"):
        js.dataset(tmp_path)


@pytest.mark.parametrize("parts", [[""], ["train", "test"]])
def test_pairs_are_matched_by_name_and_cropped_alike(parts, tmp_path, rng):
    for part in parts:
        for i in range(4):
            image = rng.integers(200, size=(9, 12))
            write(tmp_path / part / "clean" / "scene" / f"{i}.png", image, shape=image.shape)
            write(tmp_path / part / "noisy" / "scene" / f"{i}.tif", image + 1, shape=image.shape)
    for split in (None, "train", "test"):
        pairs = js.dataset(tmp_path, split, crop=4, limit=3)
        assert all("clean" in name for name in pairs.names)
        np.testing.assert_array_equal(pairs.noisy[:], np.add(pairs[:], 1))
    clean, noisy = (tmp_path / parts[0] / side for side in ("clean", "noisy"))
    assert js.dataset(clean).noisy is None
    assert js.dataset(clean, noisy=noisy).noisy.names == js.dataset(noisy).names


def test_a_files_own_range_scale_and_gaps(tmp_path):
    (tmp_path / "a.pgm").write_bytes(b"P2 2 1 4095 7 900 ")
    assert js.dataset(tmp_path / "a.pgm").data_range == 4095
    tifffile.imwrite(
        tmp_path / "a.tif", np.eye(5, dtype=np.uint8), extratags=[(42113, "s", 0, "1")]
    )
    with pytest.raises(ValueError, match="marks pixels as missing"):
        js.dataset(tmp_path / "a.tif")
    nibabel = pytest.importorskip("nibabel")
    scan = nibabel.Nifti1Image(np.full((5, 6, 7), 3, np.int16), np.eye(4))
    scan.header.set_slope_inter(2.0, 1.0)
    nibabel.save(scan, tmp_path / "a.nii")
    [volume] = js.dataset(tmp_path / "a.nii", spatial_dims=3)
    assert (sorted(volume.shape), volume.min(), volume.max()) == ([5, 6, 7], 7, 7)


def test_bad_pairs(tmp_path):
    write(tmp_path / "clean/a.png"), write(tmp_path / "noisy/b.png")
    with pytest.raises(ValueError, match=r"a\.png needs one noisy image"):
        js.dataset(tmp_path)
    write(tmp_path / "noisy/a.png", shape=(6, 8))
    with pytest.raises(ValueError, match="differ in size"):
        js.dataset(tmp_path, crop=4)
    with pytest.raises(FileNotFoundError, match="noisy images"):
        js.dataset(tmp_path / "clean", noisy=tmp_path / "absent")


def test_signals_and_volumes(tmp_path, rng):
    np.save(tmp_path / "volume.npy", volume := rng.integers(99, size=(5, 6, 7)))
    np.testing.assert_array_equal(js.dataset(tmp_path, spatial_dims=3)[:], [volume])
    assert js.dataset(tmp_path, spatial_dims=3, crop=6)[0].shape == (5, 6, 6)
    np.save(tmp_path / "signal.npy", volume[0, 0])
    signals = js.dataset(tmp_path, spatial_dims=1)[:]
    np.testing.assert_array_equal(signals, [volume[0, 0], *volume.reshape(-1, 7)])
    with pytest.raises(ValueError, match=r"signal\.npy is 1-D.*spatial_dims=1"):
        js.dataset(tmp_path)


@pytest.mark.skipif(
    not all(map(find_spec, ["tensorflow_datasets", "array_record"])), reason="needs the tfds extra"
)
@pytest.mark.slow
def test_tfds(tmp_path, python):
    script = """
import io, sys
sys.modules["cv2"] = None  # The tfds extra does not install it.
import numpy as np
import tensorflow_datasets as tfds
from imagecodecs import png_encode
from PIL import Image

class Tiny(tfds.core.GeneratorBasedBuilder):
    VERSION = tfds.core.Version("1.0.0")

    def _info(self):
        features = tfds.features.FeaturesDict({"photo": tfds.features.Image(shape=(None, None, 3))})
        return tfds.core.DatasetInfo(builder=self, features=features)

    def _split_generators(self, manager):
        return {"train": self._generate_examples([1, 2, 3]), "test": self._generate_examples([9])}

    def _generate_examples(self, values):
        for value in values:
            yield value, {"photo": io.BytesIO(png_encode(np.full((8, 9, 3), value, np.uint8)))}

class Two(Tiny):
    def _info(self):
        deep = tfds.features.Image(shape=(None, None, 3), dtype=np.uint16, encoding_format="png")
        features = tfds.features.FeaturesDict({"lr": tfds.features.Image(), "hr": deep})
        return tfds.core.DatasetInfo(builder=self, features=features)

    def _generate_examples(self, values):
        for value, example in super()._generate_examples(values):
            deep = png_encode(np.full((8, 9, 3), [1001 * value, 2, 3], np.uint16))
            yield value, {"lr": example["photo"], "hr": io.BytesIO(deep)}

def encoded(image, kind):
    image.save(buffer := io.BytesIO(), kind)
    return io.BytesIO(buffer.getvalue())

class Oranges(Tiny):
    def _split_generators(self, manager):
        return {"test": self._generate_examples(Image.new("RGB", (8, 8), (240, 120, 20)))}

    def _generate_examples(self, orange):
        yield 0, {"photo": encoded(orange.quantize(4), "png")}
        yield 1, {"photo": encoded(orange.convert("CMYK"), "jpeg")}
        yield 2, {"photo": encoded(orange.convert("RGBA"), "png")}

class Greys(Tiny):
    def _generate_examples(self, values):
        yield 0, {"photo": encoded(Image.new("1", (8, 8), 1), "png")}
        yield 1, {"photo": encoded(Image.new("I;16", (8, 8), 100 * 257), "png")}
        yield 2, {"photo": encoded(Image.new("LA", (8, 8), (30, 200)), "png")}

class Unprepared(Tiny):
    def _split_generators(self, manager):
        import a_missing_package

for builder in (Tiny, Two, Oranges, Greys):
    builder(file_format="array_record").download_and_prepare(
        download_config=tfds.download.DownloadConfig(try_download_gcs=False)
    )
import pytest
import jaxshrink as js

for source in ("tfds:two", "tfds:two#image"):
    with pytest.raises(ValueError, match="choose tfds:two#hr or tfds:two#lr"):
        js.dataset(source)
deep = js.dataset("tfds:two#hr", "test", colour=True, noisy="tfds:two#lr")
assert (deep[0][0, 0].tolist(), deep.data_range) == ([9009, 2, 3], 65535)
assert (deep.noisy[0].max(), deep.noisy.data_range) == (9, 255)
assert sorted(x[0, 0] for x in js.dataset("tfds:tiny", "train")) == [1, 2, 3]
assert [x.shape for x in js.dataset("tfds:tiny", "test", colour=True)] == [(8, 9, 3)]
oranges = [x[4, 4] for x in js.dataset("tfds:oranges", "test", colour=True)]
np.testing.assert_allclose(oranges, [(240, 120, 20)] * 3, atol=3)
assert sorted(x[0, 0] for x in js.dataset("tfds:greys", "test")) == [30, 100, 255]
with pytest.raises(ValueError, match="no train split, only test; open it without a split"):
    js.dataset("tfds:oranges", "train")
with pytest.raises(ValueError, match="a_missing_package.*install it"):
    js.dataset("tfds:unprepared")
assert "tensorflow" not in sys.modules
"""
    offline = (
        "from tensorflow_datasets.core.utils import gcs_utils\ngcs_utils._is_gcs_disabled = True"
    )
    (tmp_path / "build.py").write_text(offline + script)
    assert python(tmp_path / "build.py", TFDS_DATA_DIR=str(tmp_path / "data")).returncode == 0


def test_a_split_is_the_same_where_paths_compare_without_case(tmp_path, monkeypatch):
    for name in ("a", "B", "c", "D", "E"):
        write(tmp_path / f"{name}.png", 1)
    # This is how Windows orders them.
    monkeypatch.setattr(type(tmp_path), "__lt__", lambda a, b: str(a).lower() < str(b).lower())
    assert [Path(name).stem for name in js.dataset(tmp_path, "train").names] == list("BEac")
