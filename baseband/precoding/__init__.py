"""Patterns, beamformers and power policies: channels in, a ``TransmitPlan`` out."""
