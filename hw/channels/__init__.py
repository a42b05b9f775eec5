"""Channel models and channel files, for the emulator and for the link at symbol level."""
