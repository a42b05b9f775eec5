"""``power = "min-ber"``: pattern weights and user order chosen for the channel at hand."""
