from baseband.acquisition.manifest import *  # noqa: F403  # SHIM
