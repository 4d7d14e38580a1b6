"""A damaged site list or map gives a network or one of our errors. See test_fuzz.py."""

import io
import json
import zipfile

import pytest

from tests.formats.samples import CASES, written, zipped
from tests.formats.test_fuzz import ROUNDS, altered, check_network, damaged, fuzz, swollen

SITES = ["site-names.csv", "footer.csv", "dms.csv", "cells.csv", "sectors.csv", "sites.kml"]
SITES += ["points.geojson", "sites.xlsx"]
MAPS = ["osm-export.geojson", "overpass-reply.json", "map.osm", "footprints.geojsonl"]
MAPS += ["datum.geojson", "house.gpkg", "house.zip"]
SLOW = ("datum.geojson", "house.gpkg", "house.zip")


def check_as(name):
    def check(source, folder):
        key = "gnbs" if name in SITES else "buildings"
        return check_network({"gnbs": CASES / "sites.csv", "zones": [], key: source}, folder)

    return check


def mutated(data, draw):
    """In an archive, it is mostly a member that is damaged, or no reader would get so far."""
    if data.startswith(b"PK") and draw.random() < 0.8:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            members = {name: archive.read(name) for name in archive.namelist()}
        name = draw.choice(sorted(members))
        return zipped(members | {name: mutated(members[name], draw)})
    if b"\0" in data and draw.random() < 0.8:
        changed = bytearray(data)
        for at in draw.choices([at for at, byte in enumerate(data) if byte], k=draw.randint(1, 3)):
            changed[at] = draw.choice([0, 1, 127, 255, draw.randrange(256)])
        return bytes(changed)
    return draw.choices([damaged, swollen], [9, 1])[0](data, draw)


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * (n in SLOW)) for n in SITES + MAPS]
)
def test_damaged_files(tmp_path, name):
    data = (CASES / name).read_bytes()

    def make(draw):
        return written(tmp_path, name, mutated(data, draw))

    fuzz(check_as(name), make, tmp_path, ROUNDS // 3)


@pytest.mark.parametrize("name", ["points.geojson", "osm-export.geojson", "overpass-reply.json"])
def test_wrong_values(tmp_path, name):
    document = json.loads((CASES / name).read_bytes())

    def make(draw):
        return written(tmp_path, name, json.dumps(altered(document, draw)))

    fuzz(check_as(name), make, tmp_path, ROUNDS // 3)
