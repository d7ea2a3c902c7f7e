from tests.southbound.moore.combinations import EverySwitch


class TestAsciiBca(EverySwitch):
    method, firmware = "ascii", "bca"
