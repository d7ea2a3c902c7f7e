"""Stock pymodbus with one sweep of the ramp, which never changes: PORT REGISTERS"""

import sys

from pymodbus.server import StartTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

if __name__ == "__main__":
    port, count = map(int, sys.argv[1:])
    registers = SimData(0, values=list(range(count)), datatype=DataType.REGISTERS)
    StartTcpServer(SimDevice(1, simdata=[registers]), address=("127.0.0.1", port))
