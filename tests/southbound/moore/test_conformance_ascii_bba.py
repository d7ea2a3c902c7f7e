from tests.southbound.moore.combinations import EverySwitch


class TestAsciiBba(EverySwitch):
    method, firmware = "ascii", "bba"
