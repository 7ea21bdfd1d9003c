"""Stage two: a waveform fit that gives the targets their shapes and values."""
