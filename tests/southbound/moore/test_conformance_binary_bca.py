from tests.southbound.moore.combinations import EverySwitch


class TestBinaryBca(EverySwitch):
    method, firmware = "binary", "bca"
