"""The simulators' switches: each plausible reading of a fact that no manual confirms."""

_PIC = {
    "string_header": ("declared_first", "length_first", "other"),
    "string_length": (None, 4),
    "short_strings": (False, True),
    "custom_index": ("bytes", "ignored", "unchecked"),
}
_REMOTE = {
    "fed_by": ("any_request", "process_data"),
    "reverse_order": (False, True),
    "eeprom_time": ("0s", "80ms"),
    "answers_memory_select": (True, False),
    "clear_restores_outputs": (True, False),
}
SWITCHES = {
    "comm900": _PIC,
    "comm900-arcnet": {
        **_PIC,
        "old": ((), (6,)),
        "duplicates": (0, 0.1),
        "reconfiguration": ("0s", "200ms"),  # the campaign's two tries do not outlast a longer one
        "detects_duplicates": (True, False),
        "keeps_commands": (False, True),
    },
    "moore-ici": {
        "firmware": ("bca", "bba"),
        "ack_delay": (True, False),
        "null_fill": (True, False),
        "missing_parameter": ("error", "zero", "silence"),
        "early_overflow": (True, False),
        "repeats_response": (False, True),
    },
    "mesa-lbp": _REMOTE,
    "mesa-hostmot2": {
        **_REMOTE,
        "wide": (False, True),
        "revision": (43, 44),
        "fault_sets_data": (False, True),
        "failed_start_time": ("1.4ms", "30ms"),
        "modes_can_mix": (True, False),
    },
    "group3-loop": {
        "firmware": ("5.1", "5.0"),
        "comms_status_falls": (False, True),
        "counts_during_break": (True, False),
        "timeout_clears_memory": (False, True),
        "unipolar_ranges": (None, (2, 4)),  # range 1 stays bipolar, or the bridge would rightly refuse the output
        "millivolts": (False, True),
        "slowest_step_rate": (0, 10),
        "inputs_first": (False, True),
        "outputs_every": (1, 2),
    },
    "group3-dna": {
        "canable": (False, True),
        "unipolar": (False, True),
        "body_format": (0, 1, 2, 3),
        "assembly": ("present", "last_poll", "zeros"),
        "timeout_mask": ("one_zeroes", "one_holds"),
        "zeroes_on_disconnect": (False, True),
        "idle_zeroes": (False, True),
        "millivolts": (False, True),
        "current_full_scale": (0.02, 20.0),
    },
    "modbus": {"gateway": (False, True)},
}
"""By driver and key under `simulation`."""


def switches_of(subject):
    switches = SWITCHES[subject.keys["driver"]]
    return {key: values for key, values in switches.items() if key not in subject.pinned}


def readings_of(subject, random):
    """Endless settings of all switches at once. Each switch has had all its values after four of them."""

    def shuffled(values):
        while True:
            yield from random.sample(values, len(values))

    streams = {key: shuffled(values) for key, values in switches_of(subject).items()}
    while True:
        yield {key: next(stream) for key, stream in streams.items()}


def simulation_for(subject, reading):
    """The subject's `simulation` key under this reading."""
    keys = {"animate": False, **subject.keys.get("simulation", {})}
    if subject.keys["driver"] != "group3-dna":
        return keys | reading
    module = keys.get("modules", {}).get(5, {}) | reading
    keys["canable"] = module.pop("canable", False)
    if "parameters" in module:  # under either sense, the timeout is to zero the analog output
        module["parameters"] = module["parameters"] | {59: "0" if module.get("timeout_mask") == "one_holds" else "1"}
    return keys | {"modules": {5: module}}


def never_on(record, subjects):
    """The values of switches that a run has not tried, as (device, key, value)."""
    tried = {(one.device, key, value) for one in record.readings for key, value in one.switches.items()}
    wanted = [
        (one.name, key, value) for one in subjects for key, values in switches_of(one).items() for value in values
    ]
    return [entry for entry in wanted if entry not in tried]
