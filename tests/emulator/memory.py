"""Global and shared memory, which notice races."""

import numpy as np

from .values import Array, Fault


class Memory:
    """Bytes, and who touched them last. A *stamp* stands for a block, the number of its barriers so far, and a warp."""

    def __init__(self, name: str, data: Array, grain: int) -> None:
        self.name = name
        self.data = data
        self.grain = grain
        self.writers = np.zeros(len(data) // grain, np.int64)
        self.readers = np.zeros(len(data) // grain, np.int64)

    @staticmethod
    def stamps(block: Array, barriers: Array, warp: Array) -> Array:
        return (block + 1) << 32 | barriers << 5 | warp

    @staticmethod
    def _unordered(earlier: Array, now: Array) -> Array:
        """Whether these are two blocks, or two warps of one block with no barrier between them."""
        difference = earlier ^ now
        return (earlier != 0) & (difference != 0) & ((difference < 32) | (difference >= 1 << 32))

    def _places(self, offsets: Array, size: int) -> Array:
        if size < self.grain:
            raise Fault(f"an access to {self.name} is smaller than its values")
        return (offsets // self.grain)[:, None] + np.arange(size // self.grain)

    def read(self, offsets: Array, size: int, stamps: Array) -> Array:
        """``size`` bytes at each offset."""
        places = self._places(offsets, size)
        if self._unordered(self.writers[places], stamps[:, None]).any():
            raise Fault(f"race: a warp reads from {self.name} what another wrote, with no barrier between")
        self.readers[places] = stamps[:, None]
        return self.data.view(f"u{self.grain}")[places].view(np.uint8)

    def write(self, offsets: Array, values: Array, stamps: Array) -> None:
        """Warps may share a place if they agree on its value. Within one warp, the last lane wins.

        The lanes of a warp do differ in the last bit of a sum of products, as each fuses its own product into it.
        """
        places = self._places(offsets, values.shape[1])
        cells, values = self.data.view(f"u{self.grain}"), values.view(f"u{self.grain}")
        earlier = self._unordered(self.writers[places], stamps[:, None])
        earlier |= self._unordered(self.readers[places], stamps[:, None])
        if (earlier & (cells[places] != values)).any():
            raise Fault(f"race: a warp changes in {self.name} what another read or wrote, with no barrier between")
        cells[places] = values
        self.writers[places] = stamps[:, None]
        if ((cells[places] != values) & (self.writers[places] != stamps[:, None])).any():
            raise Fault(f"race: two warps write different values to one place of {self.name}")
