"""A sampled field from a table in a file."""

from pathlib import Path

from rdmcore.fields.sampled import SampledField
from rdmcore.readers.field_table import read_field_table


def read_field(
    path: str | Path,
    *,
    time_unit: str | None = None,
    field_unit: str | None = None,
    interpolation: str = "linear",
) -> SampledField:
    """Read a table of a time and the field along z, or along x, y and z.

    Commas, semicolons, tabs or spaces may separate the columns, and decimals may have commas.
    Units are atomic and a single field is along z, unless a header (`time (fs), Ex`), a pair
    (`time_unit=fs`) or a plain statement (`# time in fs`) says otherwise. Any other comment
    changes nothing. An argument prevails over the file, with a warning if they disagree.

    Args:
        time_unit: `"au"`, `"as"`, `"fs"`, `"ps"`, `"ns"` or `"s"`.
        field_unit: `"au"`, `"V/m"`, `"kV/m"`, `"MV/m"`, `"GV/m"`, `"TV/m"`, `"V/cm"`, `"kV/cm"`,
            `"MV/cm"`, `"GV/cm"`, `"V/nm"`, or `"V/Å"`, which is also `"V/angstrom"`.
        interpolation: As in `SampledField`.

    Returns:
        The field, with `times` `(rows,)` and `values` `(rows, 3)` in atomic units.

    Examples:
        >>> import numpy as np
        >>> import rdmcore
        >>> np.savetxt("pulse.txt", [[0, 0], [0.5, 1.5], [1, 0]], header="time (fs), Ex (V/nm)")
        >>> field = rdmcore.read_field("pulse.txt")
        >>> print(f"{field.times[1]:.2f} {field.values[1, 0]:.6f}")
        20.67 0.002917
    """
    times, vectors = read_field_table(path, time_unit, field_unit)
    return SampledField(times, vectors, interpolation)
