"""Accuracy against known truth and the papers. Each module here has a `report()` that prints."""
