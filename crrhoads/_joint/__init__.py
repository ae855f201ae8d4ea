"""Cleaning several exposures of one field together: joint.rst."""
