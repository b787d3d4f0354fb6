"""No flipped bit gives other numbers. Running this file tries every bit of a few small files."""

import sys
import tempfile
import warnings
from pathlib import Path

import h5py
import numpy as np
import pytest

import rdmcore
from rdmcore.storage import hdf5
from tests.synthetic import PULSE, STEP, synthetic

OPTIONS = {"dt": STEP, "steps": 40, "delay": 8, "stride": 2, "tolerance": np.inf}


def written(kind, path):
    if kind == "whole":
        rdmcore.propagate(synthetic(2), PULSE, **OPTIONS).save(path)
    elif kind == "streamed":
        rdmcore.propagate_to(path, synthetic(2), PULSE, **OPTIONS)
    else:
        rdmcore.sweep(synthetic(2), PULSE, grid={"lags": ["paper", "x"]}, store=path, **OPTIONS)
    return path


def contents(path):
    members = vars(rdmcore.load(path))
    return {k: v.to_tree() if hasattr(v, "to_tree") else v for k, v in members.items()}


def refusals(path, bits):
    """Flip each bit in turn. Count the errors, and require the same contents otherwise."""
    whole, expected, count = path.read_bytes(), contents(path), 0
    for bit in bits:
        damaged = bytearray(whole)
        damaged[bit // 8] ^= 1 << bit % 8
        path.write_bytes(damaged)
        try:
            with warnings.catch_warnings(action="error"):
                np.testing.assert_equal(contents(path), expected, f"bit {bit}")
        except rdmcore.FileFormatError as error:
            count += "damaged" in str(error) or pytest.fail(f"bit {bit}: {error}")
    return count


@pytest.mark.parametrize("kind", ["whole", "streamed", "sweep"])
def test_a_flipped_bit_is_refused_or_changes_nothing(tmp_path, kind):
    path = written(kind, tmp_path / "saved.h5")
    assert refusals(path, np.random.default_rng(0).integers(8 * path.stat().st_size, size=30)) > 5


@pytest.mark.parametrize("kind", ["whole", "streamed"])
def test_numbers_attributes_and_text_are_each_covered(tmp_path, kind):
    path = written(kind, tmp_path / "saved.h5")
    whole, result = path.read_bytes(), rdmcore.load(path)

    def refused(part, shift=0):
        path.write_bytes(whole)
        return refusals(path, [8 * (whole.index(part) + shift)])

    for values in (result.rdm[-1], result.system.energies, np.float64(STEP)):
        assert refused(values.tobytes())
    assert refused(b'"constrained"', 1)
    # HDF5 would not survive every wrong size in its heap of text, which is therefore never read.
    assert not any(refused(b"GCOL", shift) for shift in (8, 16, 24, 25))


def test_a_damaged_checkpoint_is_not_resumed(tmp_path):
    path = written("streamed", tmp_path / "run.h5")
    with h5py.File(path, "a") as file:
        file[f"checkpoint/{file['checkpoint/current'][()]}/values"][0, 0, 0] += 1e-9
    with pytest.raises(rdmcore.FileFormatError, match="checksum"):
        rdmcore.resume(path)


def test_a_file_opens_beside_h5py_and_after_its_notes(tmp_path):
    path = written("whole", tmp_path / "saved.h5")
    with h5py.File(path, "a") as file:
        file.attrs["note"] = "checked"
    for mode in ("r", "r+"):
        with h5py.File(path, mode) as file:
            np.testing.assert_array_equal(rdmcore.load(path).rdm, file["rdm"])
            assert file["rdm"].fletcher32


def test_any_tree_comes_back(tmp_path):
    wide = np.arange(300_000.0).reshape(2, 3, -1)
    tree = {"wide": wide, "none": np.zeros((0, 3)), "one": np.array(2j), "huge": -(2**70)}
    tree["inner"] = {"text": "0x10 Å", "labels": np.array([["a", "ℓ"]]), "flag": True}
    hdf5.save(tmp_path / "tree.h5", "test", {"tree": tree})
    with hdf5.opened(tmp_path / "tree.h5") as file:
        np.testing.assert_equal(hdf5.read_tree(file["tree"]), tree)
        assert 8 * np.prod(file["tree/wide"].chunks) <= 2**20


if __name__ == "__main__":
    spacing = int(sys.argv[1]) if sys.argv[1:] else 1
    with tempfile.TemporaryDirectory() as folder:
        for kind in ("whole", "streamed", "sweep"):
            path = written(kind, Path(folder) / f"{kind}.h5")
            bits = range(0, 8 * path.stat().st_size, spacing)
            print(f"{kind}: {refusals(path, bits)} of {len(bits)} refused, the rest harmless")
