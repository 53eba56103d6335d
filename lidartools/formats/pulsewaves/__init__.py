"""Reading and writing PulseWaves 0.3 (specification revision 11).

A flight is a pair of files. The pulse file (.pls) has a header, variable-length records, and a
fixed-size record for each laser pulse. The waves file (.wvs) has each pulse's *waves*, which are
its segments of samples. A pulse's *descriptor* says how its waves are laid out. Either file may
be compressed (.plz, .wvz). Start at `reader.py`; the modules that it uses are:

    structures.py, header.py, descriptors.py   the binary layouts, and what precedes the pulses
    pulse_file.py, waves_file.py               reading the bytes of a range of pulses
    parse.py, decode.py                        from those bytes to segments, then to `Waveforms`
    validation.py, faults.py                   detecting damage, and the messages for it
    sound_blocks.py                            the quick way through a block that has no damage
    segment_count_quirk.py                     a fixed count of three segments that may mean two
    outgoing_width_quirk.py                    8-bit outgoing samples that are described as 16-bit
    pulsezip/, write/                          decompression, and writing
"""

from lidartools.formats.pulsewaves.reader import PulseWavesFlight
from lidartools.formats.pulsewaves.write.writer import write_pulsewaves

__all__ = ["PulseWavesFlight", "write_pulsewaves"]
