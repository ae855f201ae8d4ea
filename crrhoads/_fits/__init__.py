"""Cleaning FITS files: from their bytes, to their images, to a whole batch."""
