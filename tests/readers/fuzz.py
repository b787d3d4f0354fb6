"""Mutates sample files, and checks that each reader answers with a result or a clear error.

The tests run a fixed number of mutations. For more: python -m tests.readers.fuzz SECONDS [SEED]
"""

import io
import random
import sys
import tempfile
import time
import traceback
import warnings
from pathlib import Path

import numpy as np

import rdmcore
from rdmcore.jobs.job_file import JobFile
from rdmcore.readers.array_files import read_array_file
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


def saved(function, *arrays, **named):
    stream = io.BytesIO()
    function(stream, *arrays, **named)
    return stream.getvalue()


def read_job(path):
    job = JobFile(path)
    return job.arguments({name: values[-1] for name, values in job.grid.items()})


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


def attempt(reader, path, data):
    """Raise unless the reader succeeds, or refuses with a message of this library's."""
    path.write_bytes(data)
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        warnings.simplefilter("ignore", UserWarning)
        warnings.simplefilter("ignore", SyntaxWarning)
        try:
            reader(path)
        except (ValueError, TypeError, OSError) as error:
            place = traceback.extract_tb(error.__traceback__)[-1]
            ours = "rdmcore" in Path(place.filename).parts and place.line.startswith("raise")
            if not ours and not isinstance(error, OSError):
                raise


def main(seconds, seed=1):
    chance, findings, count = random.Random(seed), set(), 0
    with tempfile.TemporaryDirectory() as folder:
        cases, end = readers(Path(folder)), time.monotonic() + seconds
        while time.monotonic() < end:
            for name, (reader, sample) in cases.items():
                data, count = mutated(sample, chance), count + 1
                try:
                    attempt(reader, Path(folder) / name, data)
                except Exception as error:
                    frames = traceback.extract_tb(error.__traceback__)
                    place = [f for f in frames if "rdmcore" in Path(f.filename).parts][-1]
                    if (place.filename, place.lineno) not in findings:
                        findings.add((place.filename, place.lineno))
                        print(
                            f"{name} {Path(place.filename).name}:{place.lineno} "
                            f"{error!r:.150}\n  {data!r:.500}"
                        )
    print(f"{count:,} files, {len(findings)} findings")
    return bool(findings)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
