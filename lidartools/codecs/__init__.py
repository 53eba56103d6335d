"""Codecs: the ways an archive can store samples. `docs/archive-format.md` gives their bytes."""

from lidartools.plugins import Registry

CODECS = Registry(
    "codec",
    {
        "lossless": "lidartools.codecs.lossless:Lossless",
        "wavelet": "lidartools.codecs.wavelet:Wavelet",
        "compressive": "lidartools.codecs.compressive:Compressive",
        "fri": "lidartools.codecs.fri:FiniteRateOfInnovation",
    },
)
