"""Places on the sky and in an image: DS9 region files, and the pixels that they cover."""
