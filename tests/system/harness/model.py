"""What each block of a volume may hold while requests overlap, and after a crash.

Every write, trim and zeroing is a Change, with the moments at which it was sent and had ended. A
read may show a change unless another was sent after that had ended, and was answered before the
read was sent. After a power cut, that other one must also have been flushed. Each sector names the
change that wrote it, and its own offset.
"""

import dataclasses
import itertools
import math
import struct
import threading

from .units import BLOCK

SECTOR = 512


@dataclasses.dataclass
class Change:
    offset: int
    length: int
    zeros: bool
    # The moment also tells changes apart.
    sent: int
    ended: float = math.inf
    # One that has failed may have been carried out, or not.
    succeeded: bool = False
    fua: bool = False

    def covers(self, offset):
        return self.offset <= offset < self.offset + self.length

    def sector(self, offset):
        return bytes(SECTOR) if self.zeros else struct.pack("<QQ", self.sent, offset) * 32

    def data(self):
        return b"".join(map(self.sector, range(self.offset, self.offset + self.length, SECTOR)))


class Model:
    """Any thread may call it."""

    def __init__(self, size):
        self.now = itertools.count(1).__next__
        self._lock = threading.Lock()
        # All changes that had ended before this moment are durable.
        self._flushed = 0
        blank = Change(0, size, zeros=True, sent=0, ended=0, succeeded=True, fua=True)
        self._changes = {offset: [blank] for offset in range(0, size, BLOCK)}

    def send(self, offset, length, zeros=False, fua=False):
        """Call it before the request is sent, and end() after its reply."""
        with self._lock:
            change = Change(offset, length, zeros, self.now(), fua=fua)
            for block in range(offset - offset % BLOCK, offset + length, BLOCK):
                self._changes[block].append(change)
        return change

    def end(self, change, succeeded):
        with self._lock:
            change.ended, change.succeeded = self.now(), succeeded

    def note_flush(self, sent):
        with self._lock:
            self._flushed = max(self._flushed, sent)

    def check_read(self, offset, data, sent):
        with self._lock:
            for start in range(0, len(data), BLOCK):
                self._explain(offset + start, data[start:start + BLOCK],
                              lambda change: change.ended < sent)

    def check_after_crash(self, image, power_cut):
        """Checks the whole volume, and from then on expects just that. Flush it before a cut."""
        def kept(change):
            return not power_cut or change.fua or change.ended < self._flushed

        image = image.ljust(len(self._changes) * BLOCK, b"\0")
        with self._lock:
            for block in self._changes:
                sources = self._explain(block, image[block:block + BLOCK], kept)
                self._changes[block] = [
                    Change(block + index * SECTOR, SECTOR, source.zeros, source.sent,
                           ended=self.now(), succeeded=True, fua=True)
                    for index, source in enumerate(sources)]

    def _explain(self, block, data, binding):
        """The change that each sector shows. `binding` picks those that must have taken effect."""
        changes = self._changes[block]
        sources = []
        for offset in range(block, block + BLOCK, SECTOR):
            found = data[offset - block:offset - block + SECTOR]
            covering = [change for change in changes if change.covers(offset)]
            newest = max(change.sent for change in covering if change.succeeded and binding(change))
            allowed = [change for change in covering if change.ended >= newest]
            matching = [change for change in allowed if change.sector(offset) == found]
            assert matching, (f"the sector at {offset} holds (change, offset) "
                              f"{struct.unpack_from('<QQ', found)}, and not one of {allowed}")
            sources.append(max(matching, key=lambda change: change.ended))
        # Zeros do not say which change they come from.
        for whole in (source for source in sources if not source.zeros):
            for offset, source in zip(range(block, block + BLOCK, SECTOR), sources):
                assert not whole.covers(offset) or source.ended >= whole.sent, (
                    f"the block at {block} is torn: it has part of {whole}, and the older {source}")
        return sources
