# A Giddings & Lewis PiC on a serial line. Try it with no equipment:
#   fieldbridge run --simulate mappings/comm900.yaml
version: 1

opcua:                          # encrypted, for users made with `fieldbridge user add`
  listen: 127.0.0.1:4840
modbus:                         # read-only until `allow_write` names a client
  listen: 127.0.0.1:5020

devices:
  cutter:
    driver: comm900
    port: /dev/ttyUSB0          # or socket://HOST:PORT, or rfc2217://HOST:PORT
    baud: 9600                  # must match the string at the CFG input of C_SERXCV
    scan: 1s                    # these arrays take 0.8 s to read at 9600 baud
    modbus_unit: 1

    # The sizes in the ladder's DATA structure. Each element becomes a tag, such as cutter.DINT5.
    arrays: {BOOL: 16, WORD: 4, DINT: 100, REAL: 20}

    # The fields of a custom area, in the order in which the ladder declares them.
    custom:
      CUST1:
        speed: REAL
        batch: DINT
        step: "INT[4]"          # CUST1.step0 to CUST1.step3

    writable: ["REAL1?", "WORD3*"]   # every other tag is read-only

    tags:
      feed_length:
        address: DINT5
        access: rw
        scale: {raw: [0, 10000], to: [0, 100]}
        limits: [5, 95]
        unit: mm
        modbus: {register: 100, type: float32, order: ABCD}
      line_speed: {address: REAL0, unit: m/min, deadband: 0.1, scan: 500ms}
      guard_closed: {address: WORD3.7, modbus: {coil: 0}}
