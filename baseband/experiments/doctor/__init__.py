"""``pdma doctor``: the libraries, the scenario, each board, and then the link itself."""
