"""The backend that needs no hardware, with its channel models and radio faults."""
