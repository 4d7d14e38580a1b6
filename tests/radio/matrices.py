"""The radio model the slow, obvious way: the paper's H, v and w, and shapely for sight."""

import math

import numpy as np
import shapely
from scipy.optimize import brentq

from crabpgm import Beam

CQI = [0.1523, 0.2344, 0.3770, 0.6016, 0.8770, 1.1758, 1.4766, 1.9141, 2.4063, 2.7305]
CQI += [3.3223, 3.9023, 4.5234, 5.1152, 5.5547]
CQI_256 = [0.1523, 0.3770, 0.8770, 1.4766, 1.9141, 2.4063, 2.7305, 3.3223, 3.9023, 4.5234]
CQI_256 += [5.1152, 5.5547, 6.2266, 6.9141, 7.4063]


def wrap(degrees):
    return (degrees + 180) % 360 - 180


def unit(azimuth_deg, elevation_deg):
    azimuth, elevation = np.radians([azimuth_deg, elevation_deg])
    level = math.cos(elevation)
    return np.array([level * math.cos(azimuth), level * math.sin(azimuth), math.sin(elevation)])


def signature(side, normal, towards):
    """s(N, φ, θ) of a square array. Both directions are (azimuth, elevation)."""
    axes = unit(normal[0] + 90, 0), unit(normal[0], normal[1] + 90)
    row, column = (np.exp(1j * np.pi * np.arange(side) * (axis @ unit(*towards))) for axis in axes)
    return np.kron(row, column) * (1e-3**0.5 if unit(*normal) @ unit(*towards) < -1e-11 else 1.0)


def lift(floor_db, response, weights):
    """The factor on a path's amplitude that raises an array's gain along it to the floor."""
    if floor_db is None:
        return 1.0
    # The response's squared norm is the peak N², times 10⁻³ behind the array.
    least = np.vdot(response, response).real * 10 ** (-floor_db / 10)
    return math.sqrt(max(1.0, least / abs(np.vdot(response, weights)) ** 2))


def is_blocked(network, start, end):
    segment = shapely.LineString([start[:2], end[:2]])
    roofs = network.buildings.height if network.radio.spatial else None
    for index, ring in enumerate(network.buildings.outlines()):
        if segment.intersects(shapely.LinearRing(ring)):
            inside = shapely.get_coordinates(segment.intersection(shapely.Polygon(ring)))
            along = segment.project(shapely.points(inside), normalized=True)
            if roofs is None or not min(start[2] + along * (end[2] - start[2])) >= roofs[index]:
                return True
    return False


def paths_of(network, gnb, zone):
    """(amplitude, departure, arrival) of each path, strongest first."""
    spatial, carrier = network.radio.spatial, math.log10(network.radio.carrier_ghz)
    start = np.append(network.gnb_xy[gnb], spatial * network.gnb_heights[gnb])
    end = np.append(network.zone_xy[zone], spatial * network.zone_heights[zone])
    if math.dist(start[:2], end[:2]) > network.radio.range_m:
        return []
    if network.paths is not None:
        rows = [row[2:] for row in zip(*network.paths, strict=True) if row[:2] == (gnb, zone)]
        return [
            (
                10 ** (gain / 20) * np.exp(1j * math.radians(phase)),
                (departure, spatial * departure_up),
                (arrival, spatial * arrival_up),
            )
            for gain, phase, departure, arrival, departure_up, arrival_up in sorted(rows)[::-1]
        ]
    distance = math.dist(start, end)
    loss = 32.4 + 21 * math.log10(max(distance, 10)) + 20 * carrier
    if is_blocked(network, start, end):
        loss = max(loss, 22.4 + 35.3 * math.log10(max(distance, 10)) + 21.3 * carrier)
    bearing = math.degrees(math.atan2(*(end - start)[1::-1]))
    rise = math.degrees(math.asin((end - start)[2] / distance))
    return [(10 ** (-loss / 20), (bearing, rise), (bearing + 180, -rise))]


class Emitter:
    def __init__(self, network, gnb, beam, beams_on):
        self.gnb, (self.direction, self.width) = gnb, beam
        self.normal = aim = self.direction, getattr(beam, "elevation_deg", 0)
        if panels := network.panels_deg[gnb] if network.panels_deg else ():
            self.normal = min(panels, key=lambda panel: abs(wrap(panel - self.direction))), 0
        self.side, self.coherent = round(102 / self.width), network.channel.coherent
        self.v = signature(self.side, self.normal, aim) / self.side
        self.floor_db = network.radio.sidelobe_floor_db
        self.power_mw = 10 ** (network.radio.tx_power_dbm / 10) / beams_on

    def mu(self, departure):
        response = signature(self.side, self.normal, departure)
        return response * lift(self.floor_db, response, self.v)

    def may_serve(self, departure):
        off_normal = wrap(np.array([departure[0], self.direction]) - self.normal[0])
        path, steered, half = np.sin(np.radians([*off_normal, self.width / 2]))
        return abs(off_normal[0]) <= 90 + 1e-9 and abs(path - steered) <= half + 1e-12

    def reference_mw(self, paths):
        return self.power_mw * sum(
            abs(h * self.mu(out).conj() @ self.v) ** 2 for h, out, _ in paths
        )

    def received_mw(self, paths, side, facing):
        w, channels = signature(side, facing, facing) / side, []
        for h, out, back in paths:
            u = signature(side, facing, back)
            channels.append(h * np.outer(u * lift(self.floor_db, u, w), self.mu(out).conj()))
        added = [sum(channels)] if self.coherent else channels
        return self.power_mw * sum(abs(w.conj() @ channel @ self.v) ** 2 for channel in added)


def noise_mw(radio):
    return 10 ** ((-174 + radio.noise_figure_db) / 10) * radio.bandwidth_hz


def sinrs(network, beams):
    """Each zone's serving beams and SINR."""
    radio = network.radio
    emitters = [
        Emitter(network, gnb, beam, len(beams[name]))
        for gnb, name in enumerate(network.gnb_ids)
        for beam in beams.get(name, ())
    ]
    for zone in range(len(network.zone_ids)):
        heard = {one: paths for one in emitters if (paths := paths_of(network, one.gnb, zone))}
        able = [one for one, paths in heard.items() if one.may_serve(paths[0][1])]
        servers = {}
        for one in sorted(able, key=lambda one: -one.reference_mw(heard[one])):
            servers.setdefault(one.gnb, one)
        servers = list(servers.values())[: radio.comp_gnbs]
        if not servers:
            yield [], 0.0
            continue
        facing = heard[servers[0]][0][2]
        power = {one: one.received_mw(heard[one], radio.vehicle_array, facing) for one in heard}
        signal = sum(math.sqrt(power.pop(one)) for one in servers) ** 2
        yield servers, signal / (noise_mw(radio) + sum(power.values()))


def full_rate_bps(radio, sinr):
    if radio.rate == "shannon":
        return math.log2(1 + sinr) * radio.bandwidth_hz
    capacity = math.log2(1 + sinr / (-math.log(5 * 0.00005) / 1.5))
    table = CQI_256 if radio.rate == "cqi-256" else CQI
    return max((entry for entry in table if entry <= capacity), default=0) * radio.bandwidth_hz


def metrics(network, beams, fairness=0.1):
    servers, sinr = zip(*sinrs(network, beams), strict=True)
    full = np.array([full_rate_bps(network.radio, each) for each in sinr])
    shares = np.where(full > 0, 1.0, 0.0)
    for beam in {one for listed in servers for one in listed}:
        own = [zone for zone, listed in enumerate(servers) if beam in listed and full[zone]]
        need = 1e6 * network.zone_demands_mbps[own] / full[own]
        shares[own] = np.minimum(
            shares[own], fill(network.vehicles[own], network.zone_weights[own], need)
        )
    return summary(network, full * shares, fairness)


def fill(vehicles, weights, need):
    """Each vehicle's share of a beam: its need, or its weight times a level found numerically."""
    if vehicles @ need <= 1:
        return need
    level = brentq(lambda x: vehicles @ np.minimum(need, x * weights) - 1, 0, 1e3, xtol=1e-15)
    return np.minimum(need, level * weights)


def tracking_beam(network, gnb, zone):
    """The narrowest beam nearest to the link's strongest path, or None if there is none."""
    if not (paths := paths_of(network, gnb, zone)):
        return None
    radio, (azimuth, elevation) = network.radio, paths[0][1]
    directions = np.arange(0, 360, radio.direction_step_deg)
    direction = directions[np.abs(wrap(directions - azimuth)).argmin()]
    tilt = min(radio.elevations_deg, key=lambda tilt: abs(tilt - elevation)) * radio.spatial
    panels = network.panels_deg[gnb] if network.panels_deg else ()
    if panels and all(abs(wrap(panel - direction)) >= 90 for panel in panels):
        return None
    return Beam(direction, min(radio.beamwidths_deg), tilt)


def schedule_metrics(network, slots, fairness=0.1):
    radio, total = network.radio, np.zeros(len(network.zone_ids))
    for slot in slots:
        emitters = {}
        for name, listed in slot.items():
            gnb, zones = network.gnb_ids.index(name), map(network.zone_ids.index, listed)
            beams = {zone: beam for zone in zones if (beam := tracking_beam(network, gnb, zone))}
            emitters |= {zone: Emitter(network, gnb, beams[zone], len(beams)) for zone in beams}
        for zone, server in emitters.items():
            facing = paths_of(network, server.gnb, zone)[0][2]
            power = {
                one: one.received_mw(paths, radio.vehicle_array, facing)
                for one in emitters.values()
                if (paths := paths_of(network, one.gnb, zone))
            }
            sinr = power.pop(server) / (noise_mw(radio) + sum(power.values()))
            total[zone] += full_rate_bps(radio, sinr)
    rates = total / len(slots) * (1 - radio.tracking_overhead) / network.vehicles
    return summary(network, np.minimum(rates, 1e6 * network.zone_demands_mbps), fairness)


def figures(metrics):
    """The package's `Metrics`, in the form that `summary` gives."""
    rates = {"p5_rate_mbps": metrics.p5_rate_mbps, "median_rate_mbps": metrics.median_rate_mbps}
    return metrics.to_dict() | rates


def summary(network, rate_bps, fairness):
    mbps = np.repeat(rate_bps, network.vehicles) / 1e6
    weights = np.repeat(network.zone_weights, network.vehicles)
    return {
        "total_rate_gbps": mbps.sum() / 1e3,
        "coverage": np.mean(mbps > 0),
        "utility": weights @ (mbps / 1e3 + fairness * np.log(np.maximum(mbps, 1))),
        "p5_rate_mbps": np.percentile(mbps, 5),
        "median_rate_mbps": np.median(mbps),
    }
