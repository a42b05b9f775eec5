"""``pdma rate``: rates with Gaussian inputs, over many channel draws."""
