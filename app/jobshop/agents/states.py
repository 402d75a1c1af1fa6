"""The states of the paper's agents, in the order in which it numbers them."""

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
]
MachineState = Literal["idle", "processing", "finishing", "maintenance", "failed"]

UTILISED: tuple[VehicleState, ...] = ("fetching", "loading", "carrying", "unloading")
