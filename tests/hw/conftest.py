from tests.hw.benches import libiio, no_waits  # noqa: F401
