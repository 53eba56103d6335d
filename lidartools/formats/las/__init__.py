"""LAS 1.3 and 1.4, plain or LAZ, with waveform packets inside the file or in a .wdp."""

from lidartools.formats.las.reader import LasFlight

__all__ = ["LasFlight"]
