"""Sizes past which a file is refused, so that a mistake cannot exhaust memory."""

from xevmiss.io.text.errors import TableError

FILE_BYTES = 500_000_000
LINE_CHARACTERS = 1_000_000
CELLS = 100_000_000


def check_bytes(size: int) -> None:
    if size > FILE_BYTES:
        raise TableError(
            f"it holds more than the limit of {FILE_BYTES:,} bytes. "
            "Split it by station, or convert it to NetCDF."
        )


def check_cells(count: int, what: str) -> None:
    if count > CELLS:
        raise TableError(
            f"{what} make more than the limit of {CELLS:,} cells. "
            "Split it by station, or convert it to NetCDF."
        )
