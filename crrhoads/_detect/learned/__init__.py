"""The filter that nominates pixels, and the network that judges them. See ``extended.py``."""
