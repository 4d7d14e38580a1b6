"""Small inputs, and comparisons, that the tests of the formats share."""

import io
import zipfile
from pathlib import Path

import numpy as np

CASES = Path(__file__).parent / "cases"
FROZEN = Path(__file__).parent / "frozen" / "format1"


def document(**changes):
    """A network object with one gNB and one zone."""
    return {
        "gnbs": [{"id": "g0", "x": 0, "y": 0}],
        "zones": [{"id": "z0", "x": 100, "y": 0}],
    } | changes


def house(**tags):
    """A GeoJSON feature, in metres."""
    ring = [[40, 20], [50, 20], [50, 60], [40, 20]]
    shape = {"type": "Polygon", "coordinates": [ring]}
    return {"type": "Feature", "properties": tags, "geometry": shape}


def written(folder, name, content):
    path = folder / name
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def zipped(files):
    with zipfile.ZipFile(stream := io.BytesIO(), "w") as archive:
        for name, content in files.items():
            archive.writestr(zipfile.ZipInfo(name), content)
    return stream.getvalue()


def plain(value):
    """A network, a frame or a part of one, in types that `==` compares."""
    if isinstance(value, np.ndarray):
        return np.where(value == value, value, None).tolist()
    if isinstance(value, tuple | list):
        return [plain(item) for item in value]
    if hasattr(value, "__dataclass_fields__"):
        return {name: plain(part) for name, part in vars(value).items() if name != "sources"}
    return value
