"""A card behind a mapped file.

A real register has one side for writing and one for reading; a file has only one. That is enough, because a host
writes a port's registers only while COMMAND is 0 and just before it gives a command, and reads them after its end.
"""

import asyncio
import time
from pathlib import Path

from southbound.mesa.hostmot2 import registers as r
from southbound.mesa.hostmot2.registers import CHANNELS, Order, State
from southbound.mesa.simulator.fpga import Fpga
from southbound.transports.mapped_memory import MappedMemory

POLL = 0.002
ALERT = 0.002
"""How long to poll without a pause after a command in setup mode: hundreds more are about to follow."""


class Window:
    """The file through which a simulated PCI card shows its registers."""

    def __init__(self, path: Path, fpga: Fpga) -> None:
        self._path = path
        draft = path.with_suffix(".new")
        draft.write_bytes(b"\xff" * r.SIZE)
        self._memory = MappedMemory(draft, 0, r.SIZE, 4, exclusive=False)
        self._cells = self._memory.cells
        self._timer: asyncio.Handle | None = None
        self._alert_until = 0.0
        self.show(fpga)
        draft.replace(path)

    def show(self, fpga: Fpga) -> None:
        """The cookie last, so that a host sees all or nothing."""
        self.fail()
        self._fpga = fpga
        self._seen = dict(fpga.cells)
        self._commands = [0] * len(fpga.ports)
        image = bytearray(r.SIZE)
        for address, value in (fpga.rom | fpga.cells).items():
            image[address : address + 4] = r.word(0 if address == r.COOKIE_ADDRESS else value)
        self._cells[:] = memoryview(image).cast("I")
        for number in range(len(fpga.ports)):
            self._show_port(number)
        self._cells[r.COOKIE_ADDRESS // 4] = r.COOKIE
        self._poll()

    def fail(self) -> None:
        """A PCI card that does not answer reads as all ones."""
        if self._timer:
            self._timer.cancel()
        self._cells[r.COOKIE_ADDRESS // 4] = 0xFFFFFFFF
        self._cells[:] = memoryview(b"\xff" * r.SIZE).cast("I")

    def remove(self) -> None:
        self.fail()
        self._path.unlink(missing_ok=True)
        self._memory.close()

    def _poll(self) -> None:
        fpga, cells = self._fpga, self._cells
        commands = [cells[registers.command // 4] for registers in fpga.port_registers]  # first, as it is written last
        if pet := cells[fpga.pet // 4]:
            cells[fpga.pet // 4] = 0
            fpga.write(fpga.pet, pet)
        for address, seen in self._seen.items():
            if (value := cells[address // 4]) != seen:
                fpga.write(address, value)
                self._seen[address] = value
            elif fpga.cells[address] != seen:
                cells[address // 4] = self._seen[address] = fpga.cells[address]
        for number, command in enumerate(commands):
            if command:
                self._serve(number, command)
        loop = asyncio.get_running_loop()
        alert = time.monotonic() < self._alert_until
        self._timer = loop.call_soon(self._poll) if alert else loop.call_later(POLL, self._poll)

    def _serve(self, number: int, command: int) -> None:
        port, registers, cells = self._fpga.ports[number], self._fpga.port_registers[number], self._cells
        if command != self._commands[number]:
            self._commands[number] = command
            port.data_written = cells[registers.data // 4] & 0xFF
            for index, line in enumerate(port.lines):
                line.written = [cells[row // 4 + index] for row in (registers.cs, *registers.interface)]
            if command == Order.RELEASE:  # a host writes both at once, and a file shows only the second
                port.write(0, 0, Order.RESET)
            port.write(0, 0, command)
        if any(line.state == State.SETUP for line in port.lines):
            self._alert_until = time.monotonic() + ALERT
        if not port.command:
            self._show_port(number)
            if cells[registers.command // 4] == command:  # or a stop has come meanwhile
                cells[registers.command // 4] = self._commands[number] = 0

    def _show_port(self, number: int) -> None:
        port, registers = self._fpga.ports[number], self._fpga.port_registers[number]
        self._cells[registers.data // 4] = port.read(1, 0)
        for register, row in enumerate((registers.cs, *registers.interface), 2):
            for index in range(CHANNELS):
                self._cells[row // 4 + index] = port.read(register, index)
