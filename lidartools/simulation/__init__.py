"""Flights with known truth."""
