"""Measurements of speed and accuracy: `make bench` and `make accuracy`."""
