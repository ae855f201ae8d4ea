"""Reading, cleaning and writing one FITS file."""
