"""What one method does in one step."""

from typing import NamedTuple

from crabpgm.support.arrays import Floats, Ints


class Step(NamedTuple):
    """One step of one method. Slots are numbered `gnb × slots + slot`."""

    length_s: float
    vehicle: Ints
    square: Ints
    """Each vehicle's square of the map, as `Squares` numbers them."""
    choice: Ints
    covered: Ints
    """For each slot, the vehicles in range and inside its main lobe."""
    serving: Ints
    rate_gbps: Floats
    """What each vehicle would get with all of its beam's time."""
    share: Floats
