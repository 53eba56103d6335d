"""Echoes to rasters: the grid, the tile store, the statistics and the writers."""
