"""Rates, closed-form BER and confidence intervals."""
