"""``pdma goodput``: schemes compared by what their codes deliver."""
