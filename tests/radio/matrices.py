"""The radio model the slow, obvious way: the paper's H, v and w, and shapely for sight."""

import math
from collections import Counter

import numpy as np
import shapely

CQI = [0.1523, 0.2344, 0.3770, 0.6016, 0.8770, 1.1758, 1.4766, 1.9141, 2.4063, 2.7305]
CQI += [3.3223, 3.9023, 4.5234, 5.1152, 5.5547]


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
        self.power_mw = 10 ** (network.radio.tx_power_dbm / 10) / beams_on

    def mu(self, departure):
        return signature(self.side, self.normal, departure)

    def may_serve(self, departure):
        off_normal = wrap(np.array([departure[0], self.direction]) - self.normal[0])
        path, steered, half = np.sin(np.radians([*off_normal, self.width / 2]))
        return abs(off_normal[0]) <= 90 + 1e-9 and abs(path - steered) <= half + 1e-12

    def reference_mw(self, paths):
        return self.power_mw * sum(
            abs(h * self.mu(out).conj() @ self.v) ** 2 for h, out, _ in paths
        )

    def received_mw(self, paths, side, facing):
        channels = [
            h * np.outer(signature(side, facing, back), self.mu(out).conj())
            for h, out, back in paths
        ]
        w = signature(side, facing, facing) / side
        added = [sum(channels)] if self.coherent else channels
        return self.power_mw * sum(abs(w.conj() @ channel @ self.v) ** 2 for channel in added)


def sinrs(network, beams):
    """Each zone's serving beams and SINR."""
    radio = network.radio
    noise_mw = 10 ** ((-174 + radio.noise_figure_db) / 10) * radio.bandwidth_hz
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
        yield servers, signal / (noise_mw + sum(power.values()))


def metrics(network, beams, fairness=0.1):
    served, load = [], Counter()
    for vehicles, (servers, sinr) in zip(network.vehicles, sinrs(network, beams), strict=True):
        capacity = math.log2(1 + sinr / (-math.log(5 * 0.00005) / 1.5))
        efficiency = max((entry for entry in CQI if entry <= capacity), default=0)
        efficiency = math.log2(1 + sinr) if network.radio.rate == "shannon" else efficiency
        if efficiency and vehicles:
            served.append((vehicles, servers, efficiency * network.radio.bandwidth_hz))
            load.update(dict.fromkeys(servers, vehicles))
    rates = [(count, rate / max(load[one] for one in servers)) for count, servers, rate in served]
    total = sum(count * rate for count, rate in rates) / 1e9
    logs = sum(count * math.log(max(rate / 1e6, 1)) for count, rate in rates)
    coverage = sum(count for count, _ in rates) / network.vehicles.sum()
    return {"total_rate_gbps": total, "coverage": coverage, "utility": total + fairness * logs}
