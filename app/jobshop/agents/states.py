"""The states of the paper's agents, in the order in which it numbers them; and ours, `off_shift`."""

from typing import Literal

JobState = Literal[
    "created", "seeking_machine", "awaiting_vehicle", "in_transit", "queued", "processing", "blocked", "done"
]
VehicleState = Literal[
    "standby",
    "planning",
    "fetching",
    "loading",
    "carrying",
    "unloading",
    "returning",
    "maintenance",
    "failed",
    "off_shift",
]
MachineState = Literal["idle", "processing", "finishing", "maintenance", "failed", "off_shift"]

UTILISED: tuple[VehicleState, ...] = ("fetching", "loading", "carrying", "unloading")
