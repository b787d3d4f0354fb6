import numpy as np
import pytest

import rdmcore
from tests.molecules import DT, psi4_file, pulse
from tests.synthetic import synthetic


@pytest.mark.parametrize(
    "name",
    [
        "fci_h2_sto-3g",
        "fci_h2_6-31g",
        "fci_heh+_sto-3g",
        "fci_heh+_6-31g",
        "cis_heh+_6-31g",
        "cis_lih_sto-3g",
    ],
)
def test_each_psi4_file_propagates(name):
    system = rdmcore.load_system(psi4_file(f"{name}.npz"))
    field = pulse({"h2": "H2", "heh+": "HeH+", "lih": "LiH"}[name.split("_")[1]])
    exact = rdmcore.tdci(system, field, dt=DT, steps=20_000)
    run = rdmcore.propagate(system, field, dt=DT, steps=20_000, delay=39, stride=50)
    assert run.start <= 2000
    assert rdmcore.mae(run, exact).max() < 1e-8
    assert rdmcore.dipole(run)[0, 2] == pytest.approx(system.dipole[2, 0, 0], abs=1e-8)


@pytest.fixture
def archive():
    system = synthetic(2)
    return {"ham": system.energies, "CIdimatz": system.dipole[2], "Bten": system.b_tensor}


def test_an_archive_of_either_layout(tmp_path, archive):
    np.savez_compressed(tmp_path / "psi4.npz", **archive | {"ham": np.diag(archive["ham"])})
    rdmcore.export(synthetic(2), tmp_path / "own.npz")
    for name in ("psi4.npz", "own.npz"):
        system = rdmcore.load_system(tmp_path / name, count=2)
        np.testing.assert_allclose(system.b_tensor, archive["Bten"][:2, :2], atol=1e-15)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"Bten": None}, "lacks Bten"),
        ({"ham": np.array([{}, 1], dtype=object)}, "nothing is unpickled"),
        ({"CIdimatz": np.eye(2)}, "dipole must have shape"),
    ],
)
def test_a_bad_archive_names_the_file(tmp_path, archive, change, message):
    np.savez(tmp_path / "bad.npz", **{k: v for k, v in (archive | change).items() if v is not None})
    with pytest.raises(rdmcore.FileFormatError, match=rf"bad\.npz.*{message}"):
        rdmcore.load_system(tmp_path / "bad.npz")


def test_a_cut_off_archive_and_a_renamed_array(tmp_path, archive):
    path = tmp_path / "bad.npz"
    np.savez(path, **archive)
    for length in (500, 2, 0):
        path.write_bytes(path.read_bytes()[:length])
        with pytest.raises(rdmcore.FileFormatError, match="cut off"):
            rdmcore.load_system(path)
    with path.open("wb") as stream:
        np.save(stream, archive["ham"])
    with pytest.raises(rdmcore.FileFormatError, match=r"single \.npy array"):
        rdmcore.load_system(path)
