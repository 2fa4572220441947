"""Compiled inner loops. `reference` holds a plain NumPy twin of each, to read and test against."""
