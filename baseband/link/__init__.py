"""The transmit and receive chains, the closed loop around them, and its scoring."""
