"""Mutates sample files, and checks that each reader answers with the file's numbers or an error.

A file that is saved in another way must give the same values. One that is damaged at random may be
refused with a clear error; if it is read, each value must be a number that stands in it.

The tests run a fixed number of mutations. For more: python -m tests.readers.fuzz SECONDS [SEED]
"""

import io
import random
import re
import sys
import tempfile
import time
import traceback
import warnings
from pathlib import Path

import numpy as np
from scipy import constants

import rdmcore
from rdmcore.jobs.job_file import JobFile
from rdmcore.readers import fcidump
from rdmcore.readers.array_files import read_array_file
from rdmcore.readers.text import read_text
from rdmcore.readers.xyz import read_geometry
from tests.synthetic import synthetic

JOB = b"""[molecule]
file = "system.npz"
count = 3
[[field]]
shape = "sine"
intensity_w_cm2 = 1e14
wavelength_nm = 800
polarization = [1, {im = 1}, 0]
[[field]]
shape = "kick"
strength = 0.1
delay_fs = 1
[propagation]
dt = 0.1
steps = 50
initial = [0.6, {re = 0, im = 0.8}, 0]
observables = "real"
[sweep]
delay = [4, 8]
field1.cycles = [1, 2]
"""
FCIDUMP = b""" &FCI NORB=2,NELEC=2,MS2=0,
  ORBSYM=1,1, PNTGRP='C1' UHF=.FALSE.
 &END
 0.67 1 1 1 1
 0.18 2 1 2 1
 6.6D-01 2 2 1 1
 0.69 2 2 2 2
 -1.25 1 1 0 0
 -0.47 2 2 0 0
 -0.5 1 0 0 0
 0.71 0 0 0 0
"""
TOKENS = [
    *("nan", "inf", "-1", "0", "1e999", "1e308", "-1e308", "1e-320", "9" * 20, "9" * 400, "1_0"),
    *("[]", "{}", "true", "1979-05-27", "t", "Ex", "fs", "He", "9" * 5000, "[" * 2000),
    *"²٣−,;.#!/=&'\"[]{}()\n\r\t \0\ufeff\x85",
]
# What the text samples hold, in the order of `numbers_of`.
FS = 1e-15 / constants.value("atomic unit of time")
V_NM = 1e9 / constants.value("atomic unit of electric field")
EXPECTED = {
    "a.xyz": [0, 0, 0.117, 0, 0.757, -0.47, 0, -0.757, -0.47],
    "a.csv": [0, 0.5 * FS, FS, *(V_NM * np.array([0.5, 0, 1, 1.5, 0, 2, 0.2, 0, 3]))],
    "b.csv": [0, 0.5, 1, 0, 0, 0.5, 0, 0, 1.5, 0, 0, -2],
    "a.txt": [1, 2.5, 2.5, -1e-3],
    "b.fcidump": [
        *(-1.25, 0, 0, -0.47),
        *(0.67, 0, 0, 0.66, 0, 0.18, 0.18, 0, 0, 0.18, 0.18, 0, 0.66, 0, 0, 0.69),
        0.71,
    ],
}
# Damage may add a unit to a header, take one away, or turn it into another.
SCALES = {
    "b.csv": [1, FS],
    "a.csv": [1, FS, V_NM, 1e-3 * FS, 1e3 * FS, 1e6 * FS, 1e15 * FS, 1e-9 * V_NM],
}
RESAVED = [
    lambda text: text.replace("\n", "  \n"),
    lambda text: text + "\n\n",
    lambda text: text + "# 3 rows, 800 nm\n",
    lambda text: re.sub(r"(?<=\d) (?=[\d-])", "\t", text),
    lambda text: re.sub(r"(\.\d+)(?![\deD])", r"\g<1>00", text),
    lambda text: re.sub(r"(\.\d+)(?![\deD])", r"\1e+00", text),
    lambda text: re.sub(r"(?<=\s)-(?=\d)", "−", text),
    lambda text: re.sub(r"(\d)(\s*)$", r"\1 # 1.5 fs, 2\2", text),
]


def saved(function, *arrays, **named):
    stream = io.BytesIO()
    function(stream, *arrays, **named)
    return stream.getvalue()


def read_job(path):
    job = JobFile(path)
    return job.keywords({name: values[-1] for name, values in job.grid.items()})


def read_integrals(path):
    text = read_text(path)
    return fcidump.parse_records(text, fcidump.parse_header(text, path), path)


def numbers_of(result):
    """Return all the values that a reader of text found."""
    if isinstance(result, rdmcore.SampledField):
        parts = [result.times, result.values]
    elif isinstance(result, fcidump.Records):
        parts = result
    else:
        parts = [getattr(result, "positions", result)]
    return np.concatenate([np.ravel(part) for part in parts])


def numbers_in(data):
    """Return each number that stands in a file, whether its commas part columns or decimals."""
    text = data.replace("−".encode(), b"-").decode("latin-1")
    words = [
        word
        for spelt in (text, text.replace(",", "."))
        for word in re.findall(r"(?<![\d.])[+-]?(?:\d+\.?\d*|\.\d+)(?:[eEdD][+-]?\d+)?", spelt)
    ]
    return [0.0, *(float(word.lower().replace("d", "e")) for word in words)]


def readers(folder):
    """Return each file's name, reader and sample."""
    rdmcore.export(synthetic(2), folder / "system.npz")
    arrays = dict(np.load(folder / "system.npz"))
    return {
        "a.xyz": (
            read_geometry,
            b"3\nwater\nO 0 0 0.117 1\nH1 0 0.757 -4.7D-1\n1\t0 -0.757 -0.47\n",
        ),
        "a.fcidump": (lambda path: rdmcore.load_system(path, dipole=np.eye(2)), FCIDUMP),
        "b.fcidump": (read_integrals, FCIDUMP),
        "a.csv": (
            rdmcore.read_field,
            b'Run 1\n"t (fs)",Ex [V/nm],Ez\n0,0.5,1\n0.5,"1.5",2\n1,2e-1,3\n',
        ),
        "b.csv": (rdmcore.read_field, b"# t E\n0,0 0,5\n0,5 1,5\n1 -2\n"),
        "a.txt": (read_array_file, b"# z\n1 2.5\n2.5 -1e-3\n"),
        "a.npy": (read_array_file, saved(np.save, np.eye(2))),
        "a.npz": (rdmcore.load_system, saved(np.savez_compressed, **arrays)),
        "a.toml": (read_job, JOB),
    }


def mutated(data, chance):
    for _ in range(chance.randint(1, 4)):
        start = chance.randrange(len(data) + 1)
        end = start + chance.choice([0, 1, 1, 2, 5, 20, len(data)])
        words = data.replace(b"\n", b" ").split(b" ")
        token = chance.choice(TOKENS).encode()
        data = chance.choice(
            [
                data[:start] + token + data[end:],
                data[:start] + data[end:],
                data[:start] + chance.randbytes(1) + data[start + 1 :],
                data[:end] + data[start:],
                data.replace(chance.choice(words) or b"\0", token, 1),
            ]
        )
    return data


def resaved(data, chance):
    """Return the same content, as another program or person might have saved it."""
    text = data.decode()
    for change in chance.sample(RESAVED, chance.randint(1, 4)):
        text = change(text)
    text = text.replace("\n", chance.choice(["\n", "\r\n", "\r"]))
    return text.encode(chance.choice(["utf-8", "utf-8-sig", "utf-16"]))


def require_same_values(reader, path, data):
    path.write_bytes(data)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        found = numbers_of(reader(path))
    np.testing.assert_allclose(found, EXPECTED[path.name], rtol=1e-8, err_msg=repr(data))


def require_numbers_of_the_file(result, name, data):
    with np.errstate(over="ignore"):
        allowed = np.outer(numbers_in(data), SCALES.get(name, [1])).ravel()
    for value in numbers_of(result):
        assert np.isclose(value, allowed, rtol=1e-8, atol=1e-300).any(), f"{value} in {data!r}"


def attempt(reader, path, data):
    """Raise unless the reader finds the file's numbers, or refuses it in this library's words."""
    path.write_bytes(data)
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        warnings.simplefilter("ignore", UserWarning)
        warnings.simplefilter("ignore", SyntaxWarning)
        try:
            result = reader(path)
        except (ValueError, TypeError, OSError) as error:
            place = traceback.extract_tb(error.__traceback__)[-1]
            ours = "rdmcore" in Path(place.filename).parts and place.line.startswith("raise")
            if not ours and not isinstance(error, OSError):
                raise
            return
    if path.name in EXPECTED:
        require_numbers_of_the_file(result, path.name, data)


def main(seconds, seed=1):
    chance = random.Random(seed)
    findings = set()
    count = 0
    end = time.monotonic() + seconds
    with tempfile.TemporaryDirectory() as folder:
        cases = readers(Path(folder))
        while time.monotonic() < end:
            for name, (reader, sample) in cases.items():
                keeps_meaning = name in EXPECTED and chance.random() < 0.2
                data = (resaved if keeps_meaning else mutated)(sample, chance)
                check = require_same_values if keeps_meaning else attempt
                count += 1
                try:
                    check(reader, Path(folder) / name, data)
                except Exception as error:
                    frames = traceback.extract_tb(error.__traceback__)
                    ours = [frame for frame in frames if "rdmcore" in Path(frame.filename).parts]
                    place = (ours or frames)[-1]
                    finding = f"{name} {Path(place.filename).name}:{place.lineno}"
                    if finding not in findings:
                        findings.add(finding)
                        print(f"{finding} {error!r:.150}\n  {data!r:.500}")
    print(f"{count:,} files, {len(findings)} findings")
    return bool(findings)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
