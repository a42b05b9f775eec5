"""``G F`` for many blocks at once."""

from baseband.arrays import Complex, Real
from baseband.kernels.jit import kernel
from baseband.kernels.side_by_side import BLOCKS, gather, scatter, widened


@kernel
def effective_channels(
    rows: Complex, beams: Complex, beam_space: Real, row_space: Real, effective: Complex
) -> None:
    """Fill ``effective`` with each user's ``G F``, from the ``rows`` of all users' ``G``."""
    f, g = widened(beam_space), widened(row_space)
    users, blocks, rx, count = effective.shape
    tx = len(g)
    for first in range(0, blocks, BLOCKS):
        for port in range(tx):
            for beam in range(count):
                f[port, beam] = gather(beams, first, port * count + beam)
        for row in range(users * rx):
            for port in range(tx):
                g[port] = gather(rows, first, row * tx + port)
            for beam in range(count):
                entry = 0j
                for port in range(tx):
                    entry += g[port] * f[port, beam]
                scatter(effective[row // rx], first, row % rx * count + beam, entry)
