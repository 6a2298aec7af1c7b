"""From samples to measured quantities: history, phasors, frequency and waveform shape."""
