"""Checking and correcting a result by eye."""
