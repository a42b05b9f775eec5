"""Finding frames in a recording: its rate, its tuning and its faults. Start at ``acquire``."""
