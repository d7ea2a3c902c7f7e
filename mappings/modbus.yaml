# A power meter on Modbus TCP, and a drive and a controller on one RS-485 line.
# The addresses are examples: take yours from each device's manual. They count from 0, so 40001 is hr0.
# Try it with no equipment: fieldbridge run mappings/modbus.yaml --simulate
version: 1

opcua:
  listen: 127.0.0.1:4840
  security: none            # only for a first test on this computer
  anonymous: write

devices:
  meter:
    driver: modbus
    host: 127.0.0.1:502     # Modbus TCP
    max_gap: 20             # one read may include a gap of 10 unused registers (20 bytes)
    units: {1: {order: ABCD}}
    tags:
      volts: {address: u1.hr100.float32, unit: V, deadband: 0.1}
      energy: {address: u1.hr110.uint64, unit: Wh, scan: 10s}
      model: {address: u1.hr200.string20, scan: 1min}
    simulation:
      values: {u1.hr110.uint64: 81250, u1.hr200.string20: Power meter}
      waves: {u1.hr100.float32: [228, 232]}
  cabinet:
    driver: modbus
    port: /dev/ttyUSB0      # RTU. For RTU over TCP: socket://HOST:PORT
    baud: 19200
    parity: even
    units:
      1: {di: 0-7}          # each address becomes a tag, such as cabinet.u1.di0
      2: {order: CDAB, probe: ir30}
    tags:
      speed: {address: u1.hr1, access: rw, scale: {raw: [0, 20000], to: [0, 1500]}, unit: rpm}
      run: {address: u1.co0, access: rw}
      tripped: u1.hr3.3     # bit 3 of holding register 3
      reset: {address: u1.hr4, access: rw, repeat: false}   # a command, so it is never sent twice
      temperature: {address: u2.ir30.float32, unit: °C}
    simulation:
      waves: {u2.ir30.float32: [61, 64]}
