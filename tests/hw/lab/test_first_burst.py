import threading

import numba
from numba.core.dispatcher import Dispatcher

from hw import Impairments
from hw.emulator import frontend, noise, resampling
from tests.hw.benches import bench, libiio, settings, tone  # noqa: F401


def test_no_kernel_is_first_compiled_while_a_client_waits(libiio, monkeypatch):  # noqa: F811
    before_serving, while_serving = set(), set()

    def watched(name, kernel):
        def call(*arguments):
            on_main = threading.current_thread() is threading.main_thread()
            calls = before_serving if on_main else while_serving
            calls.add((name, numba.typeof(arguments)))
            return kernel(*arguments)

        return call

    for module in (frontend, noise, resampling):
        for name, value in list(vars(module).items()):
            if isinstance(value, Dispatcher) and "no_cpython_wrapper" not in value.targetoptions:
                monkeypatch.setattr(module, name, watched(name, value))

    faults = Impairments(clock_ppm=20, phase_noise_hz=10, dc_offset=0.01, iq_gain_db=0.1)
    with bench(settings(), impairments=faults) as (_, backend):
        backend.transmit(tone())
        backend.receive(4000)
    assert "_interpolate" in {name for name, _ in while_serving}
    assert while_serving <= before_serving
