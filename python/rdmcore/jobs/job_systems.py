"""The `[molecule]` or `[model]` table of a job file."""

import inspect
from typing import Any

import numpy as np
from scipy.spatial.distance import pdist

from rdmcore import models
from rdmcore.base import checks, units
from rdmcore.base.resources import require_memory
from rdmcore.base.types import RealArray
from rdmcore.jobs.job_tables import Reader, Table
from rdmcore.readers.xyz import Geometry, parse_atoms
from rdmcore.studies.solving import SELECTION, UNSOLVED
from rdmcore.systems.from_file import load_hamiltonian, load_system
from rdmcore.systems.from_geometry import hamiltonian_of_geometry, system_of_geometry

_LOADING = list(inspect.signature(load_system).parameters)[1:]
MOLECULE_KEYS = ["atoms", "file", "bond_length", *_LOADING, "reduce", "matrix_free"]

_NUCLEI = ("charges", "positions", "bond_length", "softening")
_MODELS = {
    "hubbard": list(inspect.signature(models.hubbard).parameters),
    "grid_1d": [*inspect.signature(models.grid_1d).parameters, *_NUCLEI, "trap"],
}
MODEL_KEYS = ["kind", *_MODELS["hubbard"], *_MODELS["grid_1d"]]


def check_molecule(reader: Reader, table: Table) -> None:
    """Refuse a `[molecule]` with wrong keys."""
    reader.require_keys(table, MOLECULE_KEYS, "[molecule]")
    if ("atoms" in table) == ("file" in table):
        raise reader.mistake("[molecule] needs either atoms or file")
    if "bond_length" in table and "file" in table:
        raise reader.mistake("bond_length in [molecule] scales atoms, and this one has a file")


def check_model(reader: Reader, table: Table) -> None:
    """Refuse a `[model]` with wrong keys."""
    if "kind" not in table:
        reader.require_keys(table, [*MODEL_KEYS, *UNSOLVED], "[model]")
        raise reader.mistake('[model] lacks kind: "hubbard" or "grid_1d"')
    kind = checks.choice("kind", table["kind"], _MODELS)
    reader.require_keys(table, ["kind", *_MODELS[kind], *UNSOLVED], "[model]")
    reader.require_present(table, ["sites", "u"] if kind == "hubbard" else ["x"], "[model]")


def _stretched(geometry: Geometry, length: float, unit: str | None) -> Geometry:
    """Scale about the centre, so that the two closest atoms are `length` apart."""
    if len(geometry.positions) < 2:
        raise ValueError("bond_length needs at least two atoms")
    in_bohr = str(unit).lower() == "bohr"
    wanted = checks.positive("bond_length", length) * (units.ANGSTROM_PER_BOHR if in_bohr else 1)
    centre = geometry.positions.mean(axis=0)
    scale = wanted / pdist(geometry.positions).min()
    return geometry._replace(positions=centre + scale * (geometry.positions - centre))


def build_molecule(reader: Reader, table: Table, solve: bool) -> Any:
    """Return the `System` of a checked table or, without `solve`, its `Hamiltonian`."""
    options = {key: value for key, value in table.items() if key not in ("reduce", "matrix_free")}
    for key in ("dipole", "position"):
        if isinstance(options.get(key), str):
            options[key] = reader.file(key, options[key])
    for key in () if solve else set(SELECTION) & set(options) - {"spin"}:
        raise reader.mistake(
            f"{key} chooses eigenstates, so it cannot go with reduce or matrix_free"
        )
    if "file" in options:
        load = load_system if solve else load_hamiltonian
        return load(reader.file("file", options.pop("file")), **options)
    atoms, unit = options.pop("atoms"), options.pop("unit", None)
    allowed = [key for key in MOLECULE_KEYS if key not in ("dipole", "position")]
    reader.require_keys(options, allowed, "[molecule] with atoms")
    reader.require_present(options, ["basis"], "[molecule]")
    geometry = parse_atoms(
        "\n".join(map(str, atoms)) if isinstance(atoms, list) else str(atoms), unit
    )
    if "bond_length" in options:
        geometry = _stretched(geometry, options.pop("bond_length"), unit)
    return (system_of_geometry if solve else hamiltonian_of_geometry)(geometry, **options)


def _points(reader: Reader, value: Any) -> RealArray:
    if not isinstance(value, dict):
        return checks.real_array("x", reader.array("x", value))
    names = ["start", "stop", "points"]
    reader.require_keys(value, names, "x in [model]")
    reader.require_present(value, names, "x in [model]")
    count = checks.integer("x.points", value["points"], minimum=2)
    require_memory(8.0 * count**2, f"a grid of {count:,} points", "use a few hundred")
    start, stop = (checks.real(f"x.{name}", value[name]) for name in names[:2])
    return np.linspace(start, stop, count)


def _attraction(reader: Reader, x: RealArray, nuclei: Table) -> RealArray:
    """v(x) = −Σ Z / √(a² + (x − X)²), for charges Z at the positions X, with the softening a."""
    reader.require_present(nuclei, ["charges"], "[model] with nuclei")
    charges = np.atleast_1d(checks.real_array("charges", nuclei["charges"]))
    if "positions" in nuclei and "bond_length" in nuclei:
        raise reader.mistake("[model] takes either positions or bond_length")
    if "positions" in nuclei:
        positions = np.atleast_1d(checks.real_array("positions", nuclei["positions"]))
    elif (len(charges) > 1) != ("bond_length" in nuclei):
        raise reader.mistake(
            "[model] needs bond_length, or positions, for two or more charges only"
        )
    else:
        spacing = checks.real("bond_length", nuclei.get("bond_length", 0), minimum=0)
        positions = spacing * (np.arange(len(charges)) - (len(charges) - 1) / 2)
    if charges.ndim != 1 or positions.shape != charges.shape:
        raise reader.mistake("charges and positions in [model] must be lists of one length")
    softening = checks.positive("softening", nuclei.get("softening", 1))
    return -(charges / np.hypot(softening, x[:, None] - positions)).sum(axis=1)  # type: ignore[no-any-return]


def _grid(reader: Reader, options: Table) -> Any:
    x = _points(reader, options.pop("x"))
    terms = []
    if nuclei := {key: options.pop(key) for key in _NUCLEI if key in options}:
        terms.append(_attraction(reader, x, nuclei))
    if "trap" in options:
        terms.append((checks.real("trap", options.pop("trap")) * x) ** 2 / 2)
    if "potential" in options:
        terms.append(checks.real_array("potential", options.pop("potential")))
        if terms[-1].shape not in ((), x.shape):
            cause = f"potential must have a value for each of the {len(x)} points of x"
            raise reader.mistake(f"{cause}, got shape {terms[-1].shape}")
    if not terms:
        raise reader.mistake("[model] needs charges, trap or potential")
    if "interaction" in options:
        table = reader.table(options["interaction"], "interaction in [model]")
        reader.require_keys(table, ["strength", "softening"], "interaction in [model]")
        strength = checks.real("interaction.strength", table.get("strength", 1))
        softening = checks.positive("interaction.softening", table.get("softening", 1))
        options["interaction"] = lambda distance: strength / np.hypot(softening, distance)
    return models.grid_1d(x, sum(terms, np.zeros_like(x)), **options)


def build_model(reader: Reader, table: Table) -> Any:
    """Return the `Hamiltonian` of a checked table."""
    options = {key: value for key, value in table.items() if key in _MODELS[table["kind"]]}
    if isinstance(options.get("potential"), str):
        options["potential"] = reader.array("potential", options["potential"])
    return models.hubbard(**options) if table["kind"] == "hubbard" else _grid(reader, options)
