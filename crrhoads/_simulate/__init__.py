"""Exposures whose truth is known."""
