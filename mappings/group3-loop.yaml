# A Group3 Loop Controller with a loop of Device Interfaces. docs/drivers/group3-loop.md explains every key.
# Try it without hardware:  fieldbridge run mappings/group3-loop.yaml --simulate
version: 1

opcua:
  listen: 127.0.0.1:4840
  security: none      # for commissioning on this computer only
  anonymous: write
modbus:
  listen: 127.0.0.1:5020

devices:
  beamline:
    driver: group3-loop
    dualport: {file: /dev/mem, offset: 0xCE000}   # an ISA card at its factory address. For PCI, give the resource file
    mode: 7                                       # use 0 with firmware before 4.3
    scan: 200ms
    modbus_unit: 1
    host_timeout: 10s                             # on_timeout applies when the bridge has stopped for this time
    boards:
      - {di: 0, board: 1, type: C, range: {ai7: [0, 0.05], "*": [-10, 10]}}
      - di: 0
        board: 2
        type: D
        range: [-10, 10]
        on_timeout: {ao7: zero}                   # the other outputs keep their values while the bridge is stopped
        on_loss: {ao0: hold}                      # the other outputs stay off after contact with the board was lost
      - {di: 0, board: 3, type: B, inputs: [0, 1, 2, 3]}
      - {di: 1, board: 1, type: G}
      - {di: 1, board: 2, type: H, bits: 32}
      - di: 1
        board: 3
        type: F
        ports:
          0: {}                                   # a general serial port
          1: {teslameters: {0: {range: 2}, 1: {triggered: true}}}
      - {di: 2, type: CNA}                        # its ranges are read from the module
    diagnostics: [0]                              # fieldbridge terminal beamline di0.b0.terminal
    writable: ["di1.b1.motor0.*", "di1.b3.port0*", "di1.b3.port1.trigger", "di0.b0.terminal"]
    tags:
      dipole_setpoint:
        address: di0.b2.ao0
        access: rw
        scale: {raw: [0, 10], to: [0, 200]}
        unit: A
      dipole_current: {address: di0.b1.ai0, scale: {raw: [0, 10], to: [0, 200]}, unit: A}
      dipole_field: {address: di1.b3.port1.dtm0.field}
      water_flowing: {address: di0.b3.di0}
