import random

import pytest

from tests.readers import fuzz
from tests.readers.fuzz import FCIDUMP, JOB, readers


@pytest.mark.parametrize("count", [60, pytest.param(600, marks=pytest.mark.slow)])
def test_damaged_files_give_their_own_numbers_or_a_clear_error(tmp_path, count):
    chance = random.Random(0)
    for name, (reader, sample) in readers(tmp_path).items():
        (tmp_path / name).write_bytes(sample)
        assert reader(tmp_path / name) is not None
        for _ in range(count):
            fuzz.attempt(reader, tmp_path / name, fuzz.mutated(sample, chance))


@pytest.mark.parametrize("name", fuzz.EXPECTED)
def test_files_saved_in_other_ways_give_the_same_values(tmp_path, name):
    chance = random.Random(0)
    reader, sample = readers(tmp_path)[name]
    for _ in range(60):
        fuzz.require_same_values(reader, tmp_path / name, fuzz.resaved(sample, chance))


@pytest.mark.parametrize("check", [fuzz.attempt, fuzz.require_same_values])
def test_the_fuzzer_sees_a_wrong_value(tmp_path, check):
    reader, sample = readers(tmp_path)["a.txt"]
    with pytest.raises(AssertionError):
        check(lambda path: -reader(path), tmp_path / "a.txt", sample)


@pytest.mark.parametrize(
    ("name", "data", "message"),
    [
        ("a.toml", JOB.replace(b"50", b"9" * 5000), "not valid TOML"),
        ("a.toml", JOB.replace(b"strength = 0.1", b"strength = " + b"9" * 400), "must be finite"),
        ("a.fcidump", FCIDUMP.replace(b"-1.25", b"-1e308"), "line 8: an integral must be below"),
    ],
    ids=["long integer", "integer beyond a float", "overflowing integral"],
)
def test_what_the_fuzzer_found(tmp_path, name, data, message):
    (tmp_path / name).write_bytes(data)
    with pytest.raises(ValueError, match=message):
        readers(tmp_path)[name][0](tmp_path / name)
