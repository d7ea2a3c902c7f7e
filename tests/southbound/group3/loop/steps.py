"""Steps that the tests of outputs and ranges share."""


def driven(rig):
    return [rig.simulator.get(f"di0.b1.ao{n}") for n in (0, 1)]
