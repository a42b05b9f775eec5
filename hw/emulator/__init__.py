"""The backend that needs no hardware: a channel model, noise, and the faults of real radios."""
