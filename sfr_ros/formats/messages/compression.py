"""Unpacking zstd and LZ4, as far as the data goes."""

import sys
from collections.abc import Iterator
from typing import IO, Any

from sfr_ros.util.errors import SfrError
from sfr_ros.util.optional import pip_install, require

ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"
_STEP = 2**16


def unpacked(stream: IO[bytes], method: str) -> Iterator[bytes]:
    """Yield the content in parts. It ends early where the stream is cut or damaged."""
    decompressor = _decompressor(method)
    while True:
        if decompressor.eof:
            data, decompressor = decompressor.unused_data or b"", _decompressor(method)
        else:
            data = b""
        if decompressor.needs_input and not (data := data or stream.read(_STEP)):
            return
        try:
            yield decompressor.decompress(data, 16 * _STEP)
        # Each library has an error class of its own.
        except Exception:
            return


def _decompressor(method: str) -> Any:
    purpose = "A compressed bag"
    if method == "lz4":
        return require("lz4.frame", purpose, pip_install("lz4")).LZ4FrameDecompressor()
    if method != "zstd":
        raise SfrError(f"The compression '{method}' is unknown. Use zstd, lz4 or none.")
    module = "compression.zstd" if sys.version_info >= (3, 14) else "backports.zstd"
    return require(module, purpose, pip_install("backports.zstd")).ZstdDecompressor()
