"""Temporal super-resolution: one fine waveform from several slow, delayed detector branches."""
