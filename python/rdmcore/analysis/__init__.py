"""What is read off a result: errors, observables, spectra and Kohn-Sham potentials."""
