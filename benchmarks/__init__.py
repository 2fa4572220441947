"""Measurements behind `make bench` and `make validate`."""
