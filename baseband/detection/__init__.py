"""The MMSE spatial filter and the detectors: samples in, decisions out."""
