"""`crabpgm import` makes a network of a planner's files, and says what it did with them."""

import dataclasses
import logging
import re
import warnings

import pytest

from crabpgm import CrabWarning, InputError, load_network
from crabpgm.formats.gis.projection import BoundingBox
from crabpgm.formats.network import importing
from tests.conftest import ROOT
from tests.formats.samples import CASES, plain, written

TOWN = ROOT / "examples" / "town"
SITES, MAP, GPS = (str(TOWN / name) for name in ("sites.csv", "map.osm", "gps.csv"))


@pytest.fixture
def run(tmp_path, monkeypatch, caplog):
    """Imports in this process. Files may be given by their text, and any warning is an error."""
    caplog.set_level(logging.INFO, "crabpgm")
    monkeypatch.chdir(tmp_path)

    def run(gnbs=SITES, **options):
        for key, value in (options := options | {"gnbs": gnbs}).items():
            if isinstance(value, str) and "\n" in value:
                options[key] = written(tmp_path, f"{key}.csv", value).name
        return importing.import_network(importing.ImportRequest(**options))

    with warnings.catch_warnings():
        warnings.simplefilter("error", CrabWarning)
        yield run


def test_the_town_is_read_and_told(cli, tmp_path):
    files = ("--gnbs", SITES, "--buildings", MAP, "--zones", GPS)
    done = cli("import", *files, "--set", "geometry=3d", "-o", "town.json")
    assert (done.returncode, done.stderr) == (0, "")
    for words in ("a footer", "19 rows became 6 gNBs", "1 leisure=park", "busiest", "14 buildings"):
        assert words in done.stdout
    network = load_network(tmp_path / "town.json")
    assert network.radio.spatial
    assert network.gnb_z.tolist() == [8, 10, 10, 8, 6, 8]
    assert len(network.zone_ids) > 5


@pytest.mark.slow
def test_an_input_is_not_written_over(cli, tmp_path):
    sites = written(tmp_path, "sites.json", (CASES / "points.geojson").read_bytes())
    done = cli("import", "--gnbs", "sites.json#layer", "-o", "sites.json")
    assert (done.returncode, done.stderr.count("\n")) == (2, 1)
    assert sites.read_bytes() == (CASES / "points.geojson").read_bytes()


def test_it_equals_a_network_file_that_names_the_same_files(run):
    names = {"gnbs": "sectors.csv", "zones": "vehicles.csv", "buildings": "map.osm"}
    network = run(**{key: str(CASES / name) for key, name in names.items()})
    assert plain(network) == plain(load_network({k: CASES / name for k, name in names.items()}))


def test_a_box_in_degrees_cuts_sites_vehicles_and_buildings(run, caplog):
    network = run(zones=GPS, buildings=MAP, box=BoundingBox(9.729, 52.369, 9.7324, 52.3715))
    assert network.gnb_ids == ("High Street West", "Mill Lane")
    assert network.buildings.height.shape == (7,)
    assert 0 < len(network.zone_ids) < len(run(zones=GPS).zone_ids)
    assert "7 buildings outside --bbox" in caplog.text


def test_a_box_in_metres(run):
    sites, zones = "id,x,y\na,0,0\nb,900,0\nc,100,50\n", "x,y,vehicles\n10,0,2\n500,0,3\n"
    network = run(sites, zones=zones, box=BoundingBox(0, 0, 100, 50))
    assert (network.gnb_ids, network.vehicles.tolist()) == (("a", "c"), [2])


def test_a_selection_is_made_as_a_list_is_read_so_its_length_is_no_limit(run, monkeypatch, caplog):
    monkeypatch.setattr(importing, "SITE_LIST", dataclasses.replace(importing.SITE_LIST, limit=50))
    radios = ["NR", "LTE"] * 200
    cells = "".join(
        f"{radio},234,10,7,{n},0,-1.55,{50 + n / 100},9,4,1,6,7,0\n"
        for n, radio in enumerate(radios)
    )
    with pytest.raises(InputError, match="--bbox"):
        run(cells)
    network = run(cells, box=BoundingBox(-2, 51.995, -1, 52.035), only={"Radio": ["nr"]})
    assert network.gnb_ids == ("200", "202")
    assert "396 outside --bbox, 2 with another 'Radio'" in caplog.text


def test_sectors_under_merged_cells_stay_with_their_own_site(run):
    sites = "site,x,y,azimuth,band\na,0,0,0,n1\n,,,90,n2\n,,,180,n2\nb,900,0,0,n1\n,,,270,n2\n"
    assert run(sites, box=BoundingBox(-9, -9, 9, 9)).panels_deg == ((90, 0, 270),)
    assert run(sites, only={"band": ["n2"]}).panels_deg == ((0, 270), (180,))


def test_columns_and_settings_can_be_named(run):
    network = run(
        "Ref,name,X,Y\n7,same,6.13,49.61\n8,same,6.131,49.61\n",
        zones="lat,lon,load\n49.611,6.13,4\n49.611,6.13001,1\n",
        columns={"id": "Ref", "lon": "X", "lat": "Y", "zones.vehicles": "load"},
        settings={"max-beams": "2", "radio.beamwidths_deg": "5 10", "channel": "3gpp", "seed": "4"},
        zone_size_m=50,
    )
    assert (network.gnb_ids, network.vehicles.tolist()) == (("7", "8"), [5])
    assert (network.radio.max_beams, network.radio.beamwidths_deg) == (2, (5, 10))
    assert (network.channel.model, network.channel.seed) == ("3gpp", 4)


def test_a_site_on_a_roof_is_walled_in_unless_heights_count(run):
    site = "id,lat,lon,height\nroof,52.3703,9.7304,40\n"
    with pytest.warns(CrabWarning, match=r"walls enclose 1 gNB \('roof'\).*geometry=3d"):
        run(site, buildings=MAP)
    assert run(site, buildings=MAP, settings={"geometry": "3d"}).gnb_ids == ("roof",)
    with pytest.warns(CrabWarning, match="above its roof"):
        run(site.replace(",40", ",4"), buildings=MAP, settings={"geometry": "3d"})


def test_vehicles_of_another_place_get_a_warning(run):
    with pytest.warns(CrabWarning, match="no vehicle is within 5,000 m"):
        run("x,y\n0,0\n", zones="x,y\n5000,0\n")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"zones": "cars.csv"}, "--zones: there is no file cars.csv"),
        ({"time": "5"}, "--time needs --zones to be a trace"),
        ({"zones": GPS, "time": "noon"}, "the time must be"),
        (
            {"box": BoundingBox(52, 9, 53, 10)},
            "no site is left; --bbox is WEST,SOUTH,EAST,NORTH, and a",
        ),
        ({"only": {"mounting": ["roof"]}}, "has values such as 'lamp post', 'mast'"),
        ({"only": {"mountin": ["mast"]}}, "did you mean 'Mounting'?"),
        ({"columns": {"z": "Mounted"}}, "there is no column 'Mounted'"),
        ({"columns": {"lat": "North"}}, "has no column 'North'"),
        ({"columns": {"azimut": "Sector"}}, "did you mean 'azimuth'?"),
        ({"settings": {"max_beam": "2"}}, "did you mean 'max_beams'?"),
        ({"settings": {"model": "paths"}}, "needs paths"),
        ({"crs": "EPSG:3857"}, "distorts distances"),
        ({"encoding": "klingon"}, "'klingon' is not a known encoding"),
    ],
)
def test_faults_are_named(run, options, message):
    with pytest.raises(InputError, match=re.escape(message)):
        run(**options)
