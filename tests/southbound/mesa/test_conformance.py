import pytest

from bridge.testing import Case, Conformance, Outage, Watchdog

QUICK = {"scan": "50ms", "timeout": "300ms", "cycle": "20ms"}
"""The slowest cycle that still gets real-time priority. The usual one costs twice as much."""


def remote_watchdog(**simulation):
    return Watchdog("the remote's watchdog", 0.4, {"simulation": {"watchdog": "400ms", **simulation}})


class TestLbp(Conformance):
    @pytest.fixture
    def case(self):
        device = {"driver": "mesa-lbp", "port": "/dev/ttyUSB0", **QUICK, "simulation": {"watchdog": "20s"}}
        return Case(
            device,
            "fieldvoltage",
            (12.0, 30.5),
            "analogout3",
            (5.0, -2.5),
            tolerance=0.003,
            under_wire_faults={"timeout": "100ms"},
            zeroes_when_lost=True,
            zeroes_when_restarted=True,
            watchdogs=[remote_watchdog(fed_by="process_data")],
        )


class TestLbpWithoutFaultByte:
    async def test_outputs_move_only_when_written(self, make_plant):
        def keys(time):
            return {"watchdog": time, "simulation": {"remote": "stmbl", "watchdog": time}}

        device = {"driver": "mesa-lbp", "port": "/dev/ttyUSB0", **QUICK, **keys("20s")}
        case = Case(
            device,
            "in",
            (5, 10),
            "vel_cmd",
            (5.0, -2.5),
            short_outage=Outage.STALL,
            zeroes_when_lost=True,
            zeroes_when_restarted=True,
            watchdogs=[Watchdog("the drive's watchdog", 0.3, keys("300ms"), tripped_by=[Outage.STALL])],
        )
        await Conformance().test_outputs_move_only_when_written(await make_plant(case.mapping()), case)


class TestHostMot2OverEthernet(Conformance):
    card = {"host": "127.0.0.1"}
    watchdogs = (
        remote_watchdog(remotes={2: "7i90"}),
        Watchdog(
            "the card's watchdog",
            0.3,
            {"watchdog": "300ms", "simulation": {"watchdog": "400ms", "remotes": {2: "7i90"}}},
            tripped_by=[Outage.STALL],
        ),
    )

    @pytest.fixture
    def case(self):
        device = {
            "driver": "mesa-hostmot2",
            **self.card,
            **QUICK,
            "channels": [0, 2],
            "watchdog": "20s",
            "simulation": {"watchdog": "20s", "remotes": {2: "7i90"}},
        }
        inputs, outputs = ("ch0.fieldvoltage", (12.0, 30.5)), ("ch0.analogout3", (5.0, -2.5))
        return Case(
            device,
            *inputs,
            *outputs,
            {"watchdog": "20s"},
            other_station="ch2",
            short_outage=Outage.STALL if "pci" in self.card else Outage.CABLE,
            tolerance=0.003,
            under_wire_faults={"timeout": "100ms"},
            zeroes_when_lost=True,
            zeroes_when_restarted=True,
            watchdogs=self.watchdogs,
        )


class TestHostMot2OverPci(TestHostMot2OverEthernet):
    card = {"pci": "resource0"}
    watchdogs = ()  # the bus has no part in them
    test_every_point_is_read_and_a_dead_station_spoils_only_itself = None  # the bus has no part in it
    test_wire_faults_give_no_wrong_value_or_verdict = None  # there is no wire, and no reply
