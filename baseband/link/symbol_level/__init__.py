"""The link with no waveform: the paper's model ``y = G F M s + w``, on one or a few subcarriers."""
