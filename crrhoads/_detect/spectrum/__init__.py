"""The light of a two-dimensional spectrum, which is smooth along its lines and its traces."""
