"""Array tools that know nothing of the methods, of units or of files."""
