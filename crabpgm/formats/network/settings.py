"""Changes radio and channel settings by name, for `Network.with_settings` and `--set`."""

from collections.abc import Mapping
from dataclasses import replace

from crabpgm.errors import InputError
from crabpgm.formats.json_files import read_settings
from crabpgm.formats.keys import normalised_key, suggest_name
from crabpgm.formats.messages import quoted, warn
from crabpgm.radio.network import Network
from crabpgm.radio.settings import SETTING_DEFAULTS, ChannelSettings, RadioSettings

_SPELLINGS = {"channel": "model"} | {
    normalised_key(prefix + name): name
    for section, model in (("radio.", RadioSettings), ("channel.", ChannelSettings))
    for name in model.model_fields
    for prefix in ("", section)
}


def setting_name(key: str) -> str | None:
    """Return the radio or channel setting that a key names, or None if it names none.

    Case and punctuation do not count, the section may stand in front (`radio.max_beams`), and
    `channel` alone means its `model`.
    """
    return _SPELLINGS.get(normalised_key(key))


def apply_settings(
    radio: RadioSettings, channel: ChannelSettings, changes: Mapping[str, object], where: str
) -> tuple[RadioSettings, ChannelSettings]:
    """Return both groups of settings with `changes` applied. Values may be text, as typed.

    `where` names the option or the function in error messages.
    """
    radio_keys, channel_keys = dict(radio), dict(channel)
    for key, value in changes.items():
        if (name := setting_name(key)) is None:
            hint = suggest_name(key.rpartition(".")[2], SETTING_DEFAULTS)
            raise InputError(f"{where}: unknown setting {quoted(key)}; {hint}")
        if (
            isinstance(SETTING_DEFAULTS[name], tuple)
            and isinstance(value, str)
            and " " not in value
        ):
            # On a command line, 5,10 is a list. In a spreadsheet it could be a decimal comma.
            value = value.replace(",", " ")
        (radio_keys if name in radio_keys else channel_keys)[name] = value
    return (
        read_settings(RadioSettings, radio_keys, f"{where}: radio"),
        read_settings(ChannelSettings, channel_keys, f"{where}: channel"),
    )


def change_settings(network: Network, changes: Mapping[str, object], where: str) -> Network:
    """Return a copy of the network with `changes` applied, as `apply_settings` reads them."""
    radio, channel = apply_settings(network.radio, network.channel, changes, where)
    paths = network.paths
    if channel.model == "paths":
        if paths is None:
            raise InputError(
                f"{where}: the channel 'paths' needs paths; `crabpgm raytrace` makes them"
            )
        if radio.carrier_ghz != network.radio.carrier_ghz:
            warn(f"{where}: carrier_ghz does not change the gains of given paths; trace them again")
    elif network.channel.model == "paths":
        paths = None
    return replace(network, radio=radio, channel=channel, paths=paths)
