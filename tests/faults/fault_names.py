"""The names of the devices' faults, beside those of `Fault`. The checker knows faults only by name."""

RESET = "reset"
REBOOTS = "quick reboots"
POWER_CUT = "power cut"
STATION = "station off"
OUTAGE = "long outage"
LOST_REPLIES = "single lost replies"
DAMAGED_REQUESTS = "single bad requests"
REPLACED = "replaced"
DOWNLOAD = "ladder download"
LADDER_STOPPED = "ladder stopped"
LOCAL_MODE = "local mode"
LOOPS_MOVED = "loops moved"
REMOTE_SWAPPED = "remote swapped"
REMOTE_FAULT = "remote fault"
FIBRE_CUT = "fibre cut"
OTHER_POLARITY = "other polarity"
ADDRESS_REMOVED = "address removed"
SIDE_WRITES = "other writes"

SILENCES = frozenset({"silent", "vanish", POWER_CUT, OUTAGE, REPLACED, DOWNLOAD, LADDER_STOPPED, FIBRE_CUT})
"""While one of these is on, the device confirms no value."""
LOST_MESSAGES = frozenset({"silent", "noise", "flip", "truncate", OUTAGE, FIBRE_CUT})
"""While one of these is on, a Group3 board keeps its power, but may get no whole message."""
OUTPUT_GONE = frozenset({LOOPS_MOVED, ADDRESS_REMOVED})
"""While one of these is on, the device has no such output as the mapping names."""
SINGLE_MESSAGES = frozenset({LOST_REPLIES, DAMAGED_REQUESTS})
POWER_LOSSES = frozenset({RESET, REBOOTS, POWER_CUT, REPLACED})
