"""Wrong types and shapes get a message that names the argument."""

import numpy as np
import pytest

import rdmcore
from rdmcore import plot

DIMER = rdmcore.models.hubbard(2, u=2.0).solve(spin="singlet")
RUN = rdmcore.tdci(DIMER, rdmcore.Kick(1e-3), dt=0.1, steps=100, keep_state=True)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rdmcore.export(RUN, "a.csv", "xc", index=2.5), "index must be an integer"),
        (lambda: rdmcore.export(RUN, "a.csv", "xc", index=101), "one of 101 times"),
        (lambda: rdmcore.export(RUN, "a.csv", "density", index=1), "Kohn-Sham potentials alone"),
        (lambda: rdmcore.export(RUN, None), "path must be text"),
        (lambda: rdmcore.export(RUN, "a.csv", []), "kind must be one of"),
        (lambda: plot.error(RUN.rdm, RUN), "result must come from tdci"),
        (lambda: plot.error(RUN, "exact"), "exact must be a result or an array"),
        (lambda: plot.dipole(RUN, ax="z"), "ax must be one Matplotlib Axes"),
        (lambda: plot.entries(RUN, (0, 1)), "each of pairs must be a pair"),
        (lambda: plot.entries(RUN, [(0.5, 1)]), "each of pairs must be an integer"),
        (lambda: plot.entries(RUN, 1), "pairs must be a list"),
        (lambda: plot.terms(RUN, 1), "entry must be a pair"),
        (lambda: plot.spectrum(RUN), "source must come from absorption_spectrum"),
        (lambda: plot.xc_potential(DIMER), "source must come from kohn_sham"),
        (lambda: rdmcore.energy(RUN, slice(2.5)), "indices must be a slice"),
        (lambda: rdmcore.energy(RUN, [1, [2]]), "indices must be a slice"),
        (lambda: rdmcore.mae([1, [2]], RUN), "a must be a rectangular array"),
        (lambda: rdmcore.dipole(RUN, total="no"), "total must be true or false"),
        (lambda: rdmcore.natural_orbitals(RUN, real="no"), "real must be true or false"),
        (lambda: rdmcore.absorption_spectrum(RUN).peaks(np.ones(2)), "threshold must be a real"),
    ],
)
def test_the_message_names_the_argument(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


@pytest.mark.parametrize("name", plot.__all__)
def test_each_plot_says_where_its_first_argument_comes_from(name):
    with pytest.raises(TypeError, match="must come from"):
        getattr(plot, name)(RUN.rdm)


@pytest.mark.parametrize("delays", [2, [9], [0.5]])
def test_delays_must_be_those_of_the_profile(delays):
    profile = rdmcore.rank_profile(DIMER, rdmcore.SinePulse(0.5, 1.0), dt=0.1, step=20, delay=3)
    with pytest.raises(ValueError, match="delays must"):
        plot.singular_values(profile, delays)


def test_a_padding_that_cannot_fit_is_refused():
    with pytest.raises(rdmcore.TooLargeError, match="smaller padding"):
        rdmcore.absorption_spectrum(RUN, padding=10**12)
