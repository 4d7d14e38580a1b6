"""Converts the results of Sionna RT and DeepMIMO to a network's paths, importing neither."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from crabpgm.errors import CrabWarning, InputError
from crabpgm.radio.network import GivenPaths, Network, require_network
from crabpgm.support.arrays import Bools, Floats

_DEEPMIMO_ARRAYS = ("power", "phase", "aod_az", "aoa_az", "aod_el", "aoa_el")
_SAME_PLACE_M = 1.0
_SAME_DB, _SAME_S, _SAME_RAD = 0.5, 1e-10, 0.005


def with_sionna_paths(network: Network, paths: Any) -> Network:
    """Return the network with the paths that Sionna RT's `PathSolver` found, added as powers.

    Trace with one isotropic element at each end, since crabpgm applies its own arrays.

    Args:
        network: its gNBs are the scene's transmitters, and its zones the receivers, in order.
        paths: a `sionna.rt.Paths`.

    Returns:
        A copy whose channel is `paths`, with `coherent` false.

    Raises:
        InputError: `paths` is something else, or its devices are not the network's.

    Examples:
        >>> import numpy as np, crabpgm
        >>> from types import SimpleNamespace
        >>> one = np.ones((1, 1, 1))  # In place of a traced `Paths`: one path, to the east.
        >>> paths = SimpleNamespace(a=(1e-5 * one, 0 * one), tau=0 * one, phi_t=0 * one,
        ...     phi_r=np.pi * one, theta_t=np.pi / 2 * one, theta_r=np.pi / 2 * one)
        >>> network = crabpgm.Network.from_tables([[0, 0]], [[50, 0]])
        >>> crabpgm.with_sionna_paths(network, paths).paths.gain_db
        array([-100.])
    """
    require_network(network)
    if not all(hasattr(paths, name) for name in ("a", "tau", "phi_t", "theta_r")):
        raise InputError(f"paths must be a sionna.rt.Paths, not a {type(paths).__name__}")
    shape, carrier_ghz = np.shape(paths.a[0]), network.radio.carrier_ghz
    receivers, transmitters = shape[0], shape[len(shape) // 2]
    if (transmitters, receivers) != (len(network.gnb_ids), len(network.zone_ids)):
        raise InputError(
            f"the paths join {transmitters} transmitters to {receivers} receivers, but the "
            f"network has {len(network.gnb_ids)} gNBs and {len(network.zone_ids)} zones"
        )
    if len(shape) == 5 and shape[1] * shape[3] > 1:
        message = "the paths were traced for several antennas at each end; only the first is used"
        warnings.warn(message, CrabWarning, stacklevel=2)
    if hasattr(paths, "sources") and (paths.synthetic_array or shape[1] * shape[3] == 1):
        _check_device_positions(network, np.asarray(paths.sources).T, np.asarray(paths.targets).T)
    traced_ghz = float(np.ravel(getattr(paths, "_frequency", 1e9 * carrier_ghz))[0]) / 1e9
    _check_carrier(traced_ghz, carrier_ghz)
    return with_paths(network, [sionna_paths(paths, 1e9 * traced_ghz)])


def sionna_paths(paths: Any, carrier_hz: float) -> GivenPaths:
    """Convert a Sionna RT `Paths` object to gains in dB, and phases and angles in degrees.

    Sionna's coefficients `a` leave out exp(−j2πfτ), which is applied here. Its angles are radians,
    with θ measured from the zenith.
    """

    def first_antennas(tensor: Any) -> Floats:
        """Return a tensor for the first antennas, with shape (transmitters, receivers, paths)."""
        array = np.asarray(tensor)
        return (array[:, 0, :, 0] if array.ndim == 5 else array).swapaxes(0, 1).astype(np.float64)

    amplitude = first_antennas(paths.a[0]) + 1j * first_antennas(paths.a[1])
    delay_s = first_antennas(paths.tau)
    found = (delay_s >= 0) & (np.abs(amplitude) > 0)  # Padding has a delay of −1.
    amplitude = amplitude[found] * np.exp(-2j * np.pi * carrier_hz * delay_s[found])
    angles = paths.phi_t, paths.phi_r, paths.theta_t, paths.theta_r
    listed = _paths_from_zenith_angles(
        found,
        20 * np.log10(np.abs(amplitude)),
        np.degrees(np.angle(amplitude)),
        *(np.degrees(first_antennas(angle)[found]) for angle in angles),
    )
    return _drop_duplicate_paths(listed, delay_s[found])


def _drop_duplicate_paths(paths: GivenPaths, delay_s: Floats) -> GivenPaths:
    """Remove paths that match another of their link in gain, delay and angles.

    Sionna can list a reflection once for each triangle of a wall that is not quite flat.
    """
    from scipy.spatial import KDTree

    angles = np.radians(np.array(paths[4:]))
    apart = [2 * paths.gnb, 2 * paths.zone, paths.gain_db / _SAME_DB, delay_s / _SAME_S]
    places = np.vstack([*apart, np.cos(angles) / _SAME_RAD, np.sin(angles) / _SAME_RAD]).T
    repeats = KDTree(places).query_pairs(1.0, np.inf, output_type="ndarray")[:, 1]
    return paths.take(np.delete(np.arange(len(places)), repeats))


def with_deepmimo_paths(network: Network, datasets: Any) -> Network:
    """Return the network with the paths of a DeepMIMO scenario, added as powers.

    Args:
        network: its gNBs are the transmitters, and its zones the receivers, in order.
        datasets: what `deepmimo.load` returns, or one dataset for each gNB. Each has, as keys or
            attributes, the arrays `power` (dBW for 0 dBW sent), `phase`, `aod_az`, `aoa_az`,
            `aod_el` and `aoa_el` (degrees, "el" from the zenith), of shape (receivers, paths)
            and padded with NaN. `tx_pos` and `rx_pos`, if there, are checked against the network,
            and a `rt_params.frequency` other than the network's carrier gets a warning.

    Returns:
        A copy whose channel is `paths`, with `coherent` false.

    Raises:
        InputError: an array is missing or malformed, or the devices are not the network's.

    Examples:
        >>> import crabpgm
        >>> nan = float("nan")
        >>> arrays = {"power": [[-95, nan]], "phase": [[30, nan]], "aod_az": [[0, nan]],
        ...           "aoa_az": [[180, nan]], "aod_el": [[100, nan]], "aoa_el": [[80, nan]]}
        >>> network = crabpgm.Network.from_tables([[0, 0]], [[50, 0]])
        >>> crabpgm.with_deepmimo_paths(network, [arrays]).paths.departure_elevation_deg
        array([-10.])
    """
    require_network(network)
    if not isinstance(datasets, Sequence):
        datasets = _dataset_field(datasets, "datasets") or [datasets]
    if len(datasets) != len(network.gnb_ids):
        raise InputError(
            f"{len(datasets)} DeepMIMO datasets for {len(network.gnb_ids)} gNBs; give one for each"
        )
    parts = []
    for gnb, dataset in enumerate(datasets):
        arrays = _deepmimo_arrays(dataset, len(network.zone_ids), network.gnb_ids[gnb])
        found = np.isfinite(arrays[0])
        part = _paths_from_zenith_angles(found[None], *(array[found] for array in arrays))
        parts.append(part._replace(gnb=part.gnb + gnb))
    sources, targets = (
        [_dataset_field(one, name) for one in datasets] for name in ("tx_pos", "rx_pos")
    )
    if all(each is not None for each in (*sources, *targets)):
        for each in targets:
            _check_device_positions(network, np.vstack(sources), np.asarray(each))
    for carrier_hz in dict.fromkeys(filter(None, map(_deepmimo_carrier_hz, datasets))):
        _check_carrier(carrier_hz / 1e9, network.radio.carrier_ghz)
    return with_paths(network, parts)


def _dataset_field(dataset: Any, name: str) -> Any:
    """Return a DeepMIMO dataset's key or attribute `name`, or None if it has none."""
    try:
        return dataset[name] if isinstance(dataset, Mapping) else getattr(dataset, name)
    except (KeyError, AttributeError):
        return None


def _deepmimo_carrier_hz(dataset: Any) -> float | None:
    """Return the frequency at which a DeepMIMO dataset was traced, or None if it does not say."""
    try:
        return float(_dataset_field(_dataset_field(dataset, "rt_params"), "frequency"))
    except (TypeError, ValueError):
        return None


def _deepmimo_arrays(dataset: Any, zones: int, gnb: str) -> list[Floats]:
    """Return one gNB's validated DeepMIMO arrays: power, phase, two azimuths and two zeniths.

    Each array of `dataset` must have a row for each of the `zones`. `gnb` is the id that an
    `InputError` names.
    """
    arrays: list[Floats] = []
    for name in _DEEPMIMO_ARRAYS:
        where = f"the DeepMIMO dataset of gNB {gnb!r}: {name}"
        if (given := _dataset_field(dataset, name)) is None:
            raise InputError(f"{where} is missing")
        try:
            arrays.append(array := np.asarray(given, np.float64))
        except (TypeError, ValueError):
            raise InputError(f"{where} is not an array of numbers") from None
        if array.ndim != 2 or len(array) != zones or array.shape != arrays[0].shape:
            raise InputError(f"{where} has shape {array.shape}, not ({zones} zones, paths)")
        wrong = ~np.isfinite(array)
        cause = "has no value for a path that has a power"
        if name.endswith("_el") and not (wrong & np.isfinite(arrays[0])).any():
            wrong, cause = abs(array - 90) > 90.001, "must be 0 to 180 degrees from the zenith"
        if len(rows := np.flatnonzero((wrong & np.isfinite(arrays[0])).any(axis=1))):
            raise InputError(f"{where}, row {rows[0]}: {cause}")
    return arrays


def _paths_from_zenith_angles(
    found: Bools, gain_db: Floats, phase_deg: Floats, *angles: Floats
) -> GivenPaths:
    """Build paths from a tracer's values, converting zenith angles to elevations.

    `found` is a mask of shape (gNBs, zones, paths), with one value in each other array for each
    true entry. Both tracers, like crabpgm, give an arrival as the direction looking back.
    """
    gnb, zone, _ = np.nonzero(found)
    departure_deg, arrival_deg, *zeniths_deg = angles
    elevations_deg = (np.clip(90 - zenith_deg, -90, 90) for zenith_deg in zeniths_deg)
    azimuths_deg = departure_deg % 360, arrival_deg % 360
    return GivenPaths(gnb, zone, gain_db, phase_deg, *azimuths_deg, *elevations_deg)


def with_paths(network: Network, parts: Sequence[GivenPaths]) -> Network:
    """Return the network with these batches of traced paths as its channel, added as powers.

    No tracer knows a path's length to within a wavelength, so the phases are not trusted.
    """
    paths = GivenPaths._make(map(np.concatenate, zip(*parts, strict=True)))
    channel = network.channel.model_copy(update={"model": "paths", "coherent": False})
    return replace(network, paths=paths, channel=channel)


def _check_device_positions(network: Network, sources: Floats, targets: Floats) -> None:
    """Raise `InputError` unless the traced devices stand at the network's gNBs and zones.

    A shift that is common to all is allowed, since the scene may have another origin. `sources` and
    `targets` are the positions of the transmitters and the receivers, in the network's order.
    """
    ours = np.vstack([network.gnb_xy, network.zone_xy])
    shift = np.vstack([sources[:, :2], targets[:, :2]]) - ours
    off_m = np.hypot(*(shift - np.median(shift, axis=0)).T)
    if off_m.max() > _SAME_PLACE_M:
        worst, gnbs = int(off_m.argmax()), len(network.gnb_ids)
        name = (*network.gnb_ids, *network.zone_ids)[worst]
        raise InputError(
            f"{'gNB' if worst < gnbs else 'zone'} {name!r} stands {off_m[worst]:,.1f} m from the "
            "device that was traced for it; list the devices in the network's order"
        )


def _check_carrier(traced_ghz: float, carrier_ghz: float) -> None:
    """Warn if paths were traced at another frequency than the network's carrier."""
    if abs(traced_ghz / carrier_ghz - 1) > 1e-3:
        warnings.warn(
            f"the paths were traced at {traced_ghz:g} GHz; radio.carrier_ghz is {carrier_ghz:g}, "
            f"but their gains hold only at the first: set carrier_ghz to {traced_ghz:g}",
            CrabWarning,
            stacklevel=3,
        )
