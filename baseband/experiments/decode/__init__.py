"""``pdma decode``: bit errors from recordings."""
