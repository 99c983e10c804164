"""Mode products, spectra, scaling, and the target that an error is held to."""
