import json

import numpy as np
import pytest
import safetensors.numpy

import jaxshrink as js
from jaxshrink.storage._archive import write_archive
from jaxshrink.storage._atomic import atomic


@pytest.fixture
def path(tmp_path):
    js.save(
        js.load("generic", alpha=4.0, levels=5, boundary="periodic"), tmp_path / "m.safetensors"
    )
    return tmp_path / "m.safetensors"


def test_round_trip_and_replacement(path):
    model = js.load(str(path), beta=7.0)
    assert (model.alpha, model.beta, model.levels, model.boundary) == (4, 7, 5, "periodic")
    assert safetensors.numpy.load_file(path).keys() == {"alpha", "beta"}


def test_a_version_1_file_opens(tmp_path):
    """These bytes stand for users' files: never regenerate them."""
    metadata = {
        "format": "jaxshrink-denoiser",
        "version": "1",
        "header": '{"kind": "soft", "structure": {"boundary": "mirror", "levels": 3, '
        '"coupled": true}, "notes": {}}',
        "sha256": "a7e37ef0ee1ee319e7d08021fdc9500d11e60c5b4667227fd15f779bd299ecd2",
    }
    tensors = {"threshold": {"dtype": "F32", "shape": [], "data_offsets": [0, 4]}}
    header = json.dumps({"__metadata__": metadata} | tensors).encode()
    (tmp_path / "old").write_bytes(len(header).to_bytes(8, "little") + header + b"\0\0\x20\x40")
    model = js.load(tmp_path / "old")
    assert (model.threshold, model.levels, model.coupled) == (2.5, 3, True)


def test_damage_anywhere_is_noticed(path):
    data = path.read_bytes()
    flipped = data[:-1] + bytes([data[-1] ^ 1])
    for damaged in (b"", data[:40], data[:-2], flipped, data.replace(b": 5", b": 6"), b"\x80\x04."):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match="damaged"):
            js.load(path)


def test_newer_foreign_and_missing_files(path):
    write_archive(path, "denoiser", 2, {}, {})
    with pytest.raises(ValueError, match=r"version 2.*upgrade"):
        js.load(path)
    write_archive(path, "denoiser", 1, {"kind": "future", "structure": {}}, {})
    with pytest.raises(ValueError, match=r"future.*upgrade"):
        js.load(path)
    safetensors.numpy.save_file({"x": np.ones(1)}, path)
    with pytest.raises(ValueError, match="not a jaxshrink denoiser"):
        js.load(path)
    with pytest.raises(FileNotFoundError, match="no file"):
        js.load("absent.safetensors")


def test_a_failed_write_leaves_the_old_file_alone(path):
    before = path.read_bytes()
    with pytest.raises(KeyboardInterrupt), atomic(path) as temporary:
        temporary.write_bytes(b"half")
        raise KeyboardInterrupt
    assert list(path.parent.iterdir()) == [path]
    assert path.read_bytes() == before
