"""Peak memory, set-up costs, and how time and memory grow with the problem."""

from common import COARSE, Case, checked_error, interleaved, peak_megabytes
from speed import HEADLINE

WATER = "O 0 0 0.1173; H 0 0.7572 -0.4692; H 0 -0.7572 -0.4692"


def peak_memory():
    def streamed(steps):
        return f"""
import tempfile
with tempfile.TemporaryDirectory() as folder:
    given = {HEADLINE._replace(steps=steps)!r}.given
    rdmcore.propagate_to(folder + "/run.h5", **given, delay=160, stride=5)"""

    def built(atoms, basis, source="mol", options="count=200"):
        return f"""
import warnings
from pyscf import gto, mcscf, scf
warnings.simplefilter("ignore", rdmcore.AccuracyWarning)  # State 200 is one of a degenerate pair.
mol = gto.M(atom={atoms}, basis="{basis}", verbose=0)
rdmcore.System.from_pyscf({source}, {options})"""

    chain = Case("H6/STO-3G", *COARSE, 24, 10)
    tasks = {
        "imports and PySCF's set-up of HeH+/6-31G": 'molecule("HeH+", "6-31G")',
        "the headline case": f"{HEADLINE!r}.run()",
        "the headline case, streamed for 100,000 steps": streamed(100_000),
        "the headline case, streamed for 1,000,000 steps": streamed(1_000_000),
        "H6/STO-3G, pure, ℓ = 24, k = 10, 2,000 steps": f'{chain!r}.run(method="pure")',
        "set-up of LiH/6-31G, 200 states": built('MOLECULES["LiH"].atoms', "6-31g"),
        "set-up of H2/cc-pVTZ, 200 states": built('MOLECULES["H2"].atoms', "cc-pvtz"),
        "set-up of H2O/6-31G CASCI(6,6), 175 singlets": built(
            repr(WATER), "6-31g", "mcscf.CASCI(scf.RHF(mol).run(), 6, 6)", "spin=0"
        ),
    }
    measured = {name: peak_megabytes(statement) for name, statement in tasks.items()}
    return [
        {"a new process with": name, "peak (MB)": m, "time (s)": s}
        for name, (m, s) in measured.items()
    ]


def growth():
    """Every step is driven here, so that no case gains from a field-free window."""
    base = Case("HeH+/6-31G", COARSE[0], 4000, 30, 3, cycles=999)
    wide = Case("LiH/STO-3G", COARSE[0], 1200, 99, 8, cycles=999)
    changes = {
        "10 × the steps": (base, base._replace(steps=40_000)),
        "10 × the delay": (base, base._replace(delay=300, steps=4810)),
        "10 × the unknowns (99 to 960)": (wide._replace(name="HeH+/6-31G"), wide),
    }
    rows = []
    for name, cases in changes.items():
        seconds, results = interleaved(3, *(case.run for case in cases))
        steps = [
            case.steps + 1 - found[0].start for case, found in zip(cases, results, strict=True)
        ]
        errors = [
            checked_error(case, found, 1e-9) for case, found in zip(cases, results, strict=True)
        ]
        before, after = (peak_megabytes(f"{case!r}.run()")[0] for case in cases)
        rows.append(
            {
                "change": name,
                "µs a step, before": 1e6 * seconds[0] / steps[0],
                "after": 1e6 * seconds[1] / steps[1],
                "peak MB, before": before,
                "peak MB, after": after,
                "largest MAE": max(errors),
            }
        )
    return rows
