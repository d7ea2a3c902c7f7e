from tests.southbound.moore.combinations import EverySwitch


class TestBinaryBba(EverySwitch):
    method, firmware = "binary", "bba"
