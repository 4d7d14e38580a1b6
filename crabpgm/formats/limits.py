"""Sets the limits on the size of input files. Each lies well above real use."""

from crabpgm.errors import TooLargeError

MAX_FILE_BYTES = 256 * 2**20
"""Of a JSON file or a table, once unzipped. Traces and SUMO files are streamed, and have none."""
MAX_DEPTH = 64
MAX_GNBS = 20_000
MAX_ZONES = 500_000
MAX_CORNERS = 8_000_000
MAX_PATHS = 4_000_000
MAX_BRACKETS = 8_000_000
"""Lists and objects in one JSON file."""
MAX_SHEET_CELLS = 30_000_000
MAX_FEATURES = 2_000_000
MAX_MEMBERS = 10_000
MAX_HEIGHT_M = 10_000.0
MAX_PANELS = 16
MAX_COLUMNS = 1_000
MAX_ID_LENGTH = 1_000
MAX_COORDINATE_M = 1e8
MAX_SPEED_MPS = 1_000.0
MAX_VEHICLES_IN_ZONE = 1_000_000


def check_count(where: str, count: int, limit: int, what: str, advice: str) -> None:
    """Raise `TooLargeError`, with `advice`, if a file has more than `limit` of `what`."""
    if count > limit:
        raise TooLargeError(f"{where}: more than the limit of {limit:,} {what}; {advice}")
