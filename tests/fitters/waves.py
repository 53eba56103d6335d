"""Waveforms of any shape, made without the simulator's receiver."""

from dataclasses import replace

import numpy as np

from lidartools.simulation.receiver import Receiver
from lidartools.waveforms import offsets_of
from tests.flights import make_block


def gaussian(t, sigma=1.5):
    return np.exp(-0.5 * (t / sigma) ** 2)


def reshaped(returning, outgoing=None, *, pulses=400, noise=1.0, baseline=10.0, **receiver):
    """A block whose returns are `returning(t, pulse)`, with t in ns from a surface at z = 100."""
    block = make_block([100.0], 1.0, pulses=pulses, receiver=Receiver(margin_ns=40, **receiver))
    surface_ns = (100.0 - 1000.0) / block.step[0, 2]
    levels = []
    for pulse in block:
        for segment in pulse.segments:
            if segment.sampling.outgoing:
                levels.append(150 * (outgoing or gaussian)(segment.times_ns))
            else:
                levels.append(returning(segment.times_ns - surface_ns, pulse.number))
    samples = np.concatenate(levels)
    samples += np.random.default_rng(5).normal(baseline, noise, len(samples))
    top = 2 ** receiver.get("bits", 8) - 1
    return replace(block, samples=np.clip(np.rint(samples), 0, top).astype(np.float32))


def counts(table, pulses=400):
    """How many echoes each pulse has."""
    return np.bincount(table["pulse"], minlength=pulses)


def cut_outgoing(block, last_ns):
    """The block with its outgoing segments ending this long after firing."""
    segments = [block.segment(s) for s in range(len(block.sampling))]
    kept = [s.samples[s.times_ns < last_ns] if s.sampling.outgoing else s.samples for s in segments]
    offsets = offsets_of(np.array([len(samples) for samples in kept]))
    return replace(block, samples=np.concatenate(kept), sample_offsets=offsets)
