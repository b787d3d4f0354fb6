"""What the exact v_xc of 1D helium has, in a resonant field, that the adiabatic one lacks.

Usage: python examples/helium_xc.py [picture.png]. It takes about a minute.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

import rdmcore

x = np.linspace(-18, 18, 121)
helium = rdmcore.models.grid_1d(x, lambda x: -2 / np.sqrt(1 + x**2))
field = rdmcore.SinePulse(0.02, 0.5336, cycles=4)  # At the first singlet gap.
run = rdmcore.tdci(helium, field, dt=0.04, steps=900, sampling="magnus4", keep_state=True)
exact = rdmcore.kohn_sham(run)
print(exact)

figure, axes = plt.subplot_mosaic("abc;ddd", figsize=(12, 7), layout="constrained")
for name, time in zip("abc", (0.0, 28.0, 28.6), strict=True):
    index = round(time / run.dt)
    rdmcore.plot.xc_potential(exact, index, ax=axes[name]).set_xlim(-8, 8)
    axes["d"].axvline(time, color="k", ls=":")
    memory = exact.xc[index] - exact.adiabatic_xc(index)
    size = np.sqrt(exact.density[index] @ memory**2 / 2)
    print(f"t = {time:4.1f}: over the electrons, the memory part is {size:.1e} hartree")

correlation = np.where(exact.valid, exact.xc + exact.hartree / 2, np.nan)
image = axes["d"].pcolormesh(exact.times, x, correlation.T, cmap="RdBu_r", vmin=-0.5, vmax=0.5)
axes["d"].set(xlabel="time (a.u.)", ylabel="position (bohr)", ylim=(-8, 8))
figure.colorbar(image, label="exact $v_{xc} + v_H/2$ (hartree)", extend="both", pad=0.01)
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "helium_xc.png", dpi=110)
