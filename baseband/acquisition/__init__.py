"""Finding frames in a recording: ``bursts`` for a run's own, and ``acquire`` for any other."""
