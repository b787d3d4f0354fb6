"""The `[molecule]` or `[model]` table of a job file."""

import inspect
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.spatial.distance import pdist

from rdmcore import models
from rdmcore.base import checks, units
from rdmcore.base.resources import require_memory
from rdmcore.base.types import Array, RealArray
from rdmcore.ci.orbital_signs import with_fixed_signs
from rdmcore.jobs.job_tables import Table, TableChecker
from rdmcore.readers.xyz import Geometry, parse_atoms
from rdmcore.studies.state_choice import EIGENSTATE_KEYS, STATE_KEYS
from rdmcore.systems.from_file import load_hamiltonian, load_system
from rdmcore.systems.from_geometry import hamiltonian_of_geometry, system_of_geometry
from rdmcore.systems.hamiltonian import Hamiltonian
from rdmcore.systems.ionization import ionize
from rdmcore.systems.system import System


def _model_keys(build: Callable[..., Hamiltonian]) -> list[str]:
    """Return its arguments but `ci`, since every job needs the states of full CI."""
    return [name for name in inspect.signature(build).parameters if name != "ci"]


_LOADING = list(inspect.signature(load_system).parameters)[1:]
MOLECULE_KEYS = ["atoms", "file", "bond_length", *_LOADING, "reduce", "matrix_free", "ionize"]

_NUCLEI = ("charges", "positions", "bond_length", "softening")
_MODELS = {
    "hubbard": _model_keys(models.hubbard),
    "grid_1d": [*_model_keys(models.grid_1d), *_NUCLEI, "trap"],
}
MODEL_KEYS = ["kind", *_MODELS["hubbard"], *_MODELS["grid_1d"], "ionize"]
_MIXED_BY_CASSCF = (
    "a CASSCF leaves its active orbitals in an arbitrary mixture, so the hole of ionize may be "
    "another one in each run; leave out casscf, or run it in PySCF with natorb=True and call "
    "rdmcore.ionize"
)


def check_molecule(checker: TableChecker, table: Table) -> None:
    """Refuse a `[molecule]` with wrong keys."""
    checker.require_keys(table, MOLECULE_KEYS, "[molecule]")
    if ("atoms" in table) == ("file" in table):
        raise checker.mistake("[molecule] needs either atoms or file")
    if "bond_length" in table and "file" in table:
        raise checker.mistake("bond_length in [molecule] scales atoms, and this one has a file")


def check_model(checker: TableChecker, table: Table) -> None:
    """Refuse a `[model]` with wrong keys."""
    if "kind" not in table:
        checker.require_keys(table, [*MODEL_KEYS, *STATE_KEYS], "[model]")
        raise checker.mistake('[model] lacks kind: "hubbard" or "grid_1d"')
    kind = checks.choice("kind", table["kind"], _MODELS)
    checker.require_keys(table, ["kind", *_MODELS[kind], *STATE_KEYS, "ionize"], "[model]")
    checker.require_present(table, ["sites", "u"] if kind == "hubbard" else ["x"], "[model]")


def _stretched(geometry: Geometry, length: float, unit: str | None) -> Geometry:
    """Scale about the centre, so that the two closest atoms are `length` apart."""
    if len(geometry.positions) < 2:
        raise ValueError("bond_length needs at least two atoms")
    in_bohr = str(unit).lower() == "bohr"
    wanted = checks.positive("bond_length", length) * (units.ANGSTROM_PER_BOHR if in_bohr else 1)
    centre = geometry.positions.mean(axis=0)
    scale = wanted / pdist(geometry.positions).min()
    return geometry._replace(positions=centre + scale * (geometry.positions - centre))


def build_molecule(checker: TableChecker, table: Table, solve: bool) -> System | Hamiltonian:
    """Return the `System` of a checked table or, without `solve`, its `Hamiltonian`."""
    options = {key: value for key, value in table.items() if key not in ("reduce", "matrix_free")}
    for key in ("dipole", "position"):
        if isinstance(options.get(key), str):
            options[key] = checker.file(key, options[key])
    choosing = [key for key in EIGENSTATE_KEYS if key in options and key != "spin"]
    if options.get("symmetry") is True:  # It only labels the orbitals.
        choosing.remove("symmetry")
    if choosing and not solve:
        cause = f"{choosing[0]} chooses eigenstates, so it cannot go with reduce or matrix_free"
        raise checker.mistake(cause)
    if "file" in options:
        load = load_system if solve else load_hamiltonian
        return load(checker.file("file", options.pop("file")), **options)
    atoms = options.pop("atoms")
    unit = options.pop("unit", None)
    allowed = [key for key in MOLECULE_KEYS if key not in ("dipole", "position")]
    checker.require_keys(options, allowed, "[molecule] with atoms")
    checker.require_present(options, ["basis"], "[molecule]")
    text = "\n".join(map(str, atoms)) if isinstance(atoms, list) else str(atoms)
    geometry = parse_atoms(text, unit)
    if "bond_length" in options:
        geometry = _stretched(geometry, options.pop("bond_length"), unit)
    return (system_of_geometry if solve else hamiltonian_of_geometry)(geometry, **options)


def _grid_points(checker: TableChecker, value: object) -> RealArray:
    if not isinstance(value, dict):
        return checks.real_array("x", checker.array("x", value))
    names = ["start", "stop", "points"]
    checker.require_keys(value, names, "x in [model]")
    checker.require_present(value, names, "x in [model]")
    count = checks.integer("x.points", value["points"], minimum=2)
    require_memory(8.0 * count**2, f"a grid of {count:,} points", "use a few hundred")
    start, stop = (checks.real(f"x.{name}", value[name]) for name in ("start", "stop"))
    return np.linspace(start, stop, count)


def _attraction(checker: TableChecker, x: RealArray, nuclei: Table) -> RealArray:
    """v(x) = −Σ Z / √(a² + (x − X)²), for charges Z at the positions X, with the softening a."""
    checker.require_present(nuclei, ["charges"], "[model] with nuclei")
    charges = np.atleast_1d(checks.real_array("charges", nuclei["charges"]))
    if "positions" in nuclei and "bond_length" in nuclei:
        raise checker.mistake("[model] takes either positions or bond_length")
    if "positions" in nuclei:
        positions = np.atleast_1d(checks.real_array("positions", nuclei["positions"]))
    elif (len(charges) > 1) != ("bond_length" in nuclei):
        cause = "[model] needs bond_length, or positions, for two or more charges only"
        raise checker.mistake(cause)
    else:
        spacing = checks.real("bond_length", nuclei.get("bond_length", 0), minimum=0)
        positions = spacing * (np.arange(len(charges)) - (len(charges) - 1) / 2)
    if charges.ndim != 1 or positions.shape != charges.shape:
        raise checker.mistake("charges and positions in [model] must be lists of one length")
    softening = checks.positive("softening", nuclei.get("softening", 1))
    return -(charges / np.hypot(softening, x[:, None] - positions)).sum(axis=1)  # type: ignore[no-any-return]


def _grid_model(checker: TableChecker, options: Table) -> Hamiltonian:
    x = _grid_points(checker, options.pop("x"))
    terms = []
    if nuclei := {key: options.pop(key) for key in _NUCLEI if key in options}:
        terms.append(_attraction(checker, x, nuclei))
    if "trap" in options:
        terms.append((checks.real("trap", options.pop("trap")) * x) ** 2 / 2)
    if "potential" in options:
        terms.append(checks.real_array("potential", options.pop("potential")))
        if terms[-1].shape not in ((), x.shape):
            cause = f"potential must have a value for each of the {len(x)} points of x"
            raise checker.mistake(f"{cause}, got shape {terms[-1].shape}")
    if not terms:
        raise checker.mistake("[model] needs charges, trap or potential")
    if "interaction" in options:
        table = checker.table(options["interaction"], "interaction in [model]")
        checker.require_keys(table, ["strength", "softening"], "interaction in [model]")
        strength = checks.real("interaction.strength", table.get("strength", 1))
        softening = checks.positive("interaction.softening", table.get("softening", 1))
        options["interaction"] = lambda distance: strength / np.hypot(softening, distance)
    return models.grid_1d(x, sum(terms, np.zeros_like(x)), **options)


def build_model(checker: TableChecker, table: Table) -> Hamiltonian:
    """Return the `Hamiltonian` of a checked table."""
    options = {key: value for key, value in table.items() if key in _MODELS[table["kind"]]}
    if isinstance(options.get("potential"), str):
        options["potential"] = checker.array("potential", options["potential"])
    if table["kind"] == "hubbard":
        return models.hubbard(**options)
    return _grid_model(checker, options)


def build_cation(checker: TableChecker, table: Table) -> tuple[Hamiltonian, Array]:
    """Return the cation and the hole of a checked table with `ionize`. `spin` is the neutral's."""
    options = dict(table)
    given = options.pop("ionize")
    is_mixture = isinstance(given, list)
    orbital = checker.array("ionize", given) if is_mixture else checks.integer("ionize", given)
    if "kind" not in options:
        molecule = build_molecule(checker, options, solve=False)
        assert molecule.as_system is None
        if "basis" in options:  # The hole depends on the signs, and must be the same in a rerun.
            integrals = with_fixed_signs(molecule.integrals)
            if options.get("casscf"):
                integrals = replace(integrals, warnings=(*integrals.warnings, _MIXED_BY_CASSCF))
            molecule = Hamiltonian(integrals, options.get("ci", "fci"))
        return ionize(molecule, orbital)
    neutral = build_model(checker, options)
    if "spin" in options:
        return ionize(neutral.solve(spin=options["spin"], count=1), orbital)
    return ionize(neutral, orbital)
