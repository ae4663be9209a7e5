"""What every part needs: errors, limits, settings, geometry, spectra, child processes."""
