"""A night of files: listing, grouping, workers and the summary."""
