"""Finding the hits in an `Exposure`, and what lay beneath them. Start at ``pipeline.py``."""
