# The demo plant. `fieldbridge demo` runs it against simulators, so the ports here are never opened.
# It is open to anybody on this computer: do not copy its security settings to a real site.
version: 1

opcua:
  listen: ${DEMO_OPCUA:-127.0.0.1:4840}
  security: none
  anonymous: write
modbus:
  listen: ${DEMO_MODBUS:-127.0.0.1:5020}
  allow_write: [127.0.0.1]
web:
  listen: ${DEMO_WEB:-127.0.0.1:8080}

devices:
  cutter:
    description: Giddings & Lewis PiC on a cut-to-length line
    driver: comm900
    port: /dev/ttyUSB0
    baud: 9600
    scan: 200ms
    modbus_unit: 1
    arrays: {BOOL: 16, WORD: 4, DINT: 100, REAL: 20}
    writable: ["REAL1?", "WORD3*"]
    tags:
      line_speed: {address: REAL0, unit: m/min, deadband: 0.05, modbus: {register: 102}}
      pieces: {address: DINT0, description: Pieces cut since the start}
      feed_length:
        address: DINT5
        access: rw
        scale: {raw: [0, 10000], to: [0, 100]}
        unit: mm
        modbus: {register: 100, type: float32, order: ABCD}
      guard_closed: {address: WORD3.7, modbus: {coil: 0}}
