from baseband.acquisition.tuning import PASSBAND, STOPBAND  # noqa: F401  # SHIM
