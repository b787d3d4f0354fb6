import numpy as np
from scipy import constants

from rdmcore import units
from rdmcore.base.units import DEBYE_PER_AU


def test_the_conversions_are_scipys_within_a_revision_of_codata():
    hartree, field = (constants.value(f"atomic unit of {x}") for x in ("energy", "electric field"))
    expected = [
        hartree / constants.e,
        constants.hbar / hartree / constants.femto,
        constants.h * constants.c / hartree / constants.nano,
        constants.epsilon_0 * constants.c * field**2 / 2 * constants.centi**2,
    ]
    found = [units.to_ev(1.0), units.to_fs(1.0), units.to_nm(1.0), units.to_w_cm2(1.0)]
    np.testing.assert_allclose(found, expected, rtol=1e-8)
    debye = constants.value("atomic unit of electric dipole mom.") * constants.c / 1e-21
    np.testing.assert_allclose(DEBYE_PER_AU, debye, rtol=1e-8)
