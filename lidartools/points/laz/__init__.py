"""Compresses LAS points of format 6 as LAZ, by rapidlasso's LAZ 1.4 format.

The lazrs library does the same, but it holds the GIL, so threads would have to take turns. The
tests require exactly the bytes that lazrs gives.
"""
