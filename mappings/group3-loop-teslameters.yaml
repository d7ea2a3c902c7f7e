# Mode 1 of a Group3 Loop Controller. The two devices are two loops of one LC3-ISA card.
# Try it without hardware:  fieldbridge run mappings/group3-loop-teslameters.yaml --simulate
version: 1

opcua:
  listen: 127.0.0.1:4840
  security: none      # for commissioning on this computer only
  anonymous: write

devices:
  probes:             # a loop of teslameters
    driver: group3-loop
    dualport: {file: /dev/mem, offset: 0xCE000}
    mode: 1
    timeout: 1s       # longer than the card waits for a teslameter that does not answer
    serial: {baud: 9600, data_bits: 7, parity: even, stop_bits: 2}
    teslameters:
      0: {}
      1: {range: 3, no_temperature: true}
      2: {triggered: true}
    writable: ["dtm*.range", "dtm*.zero", trigger]

  supply:             # one instrument on a general serial port:  fieldbridge terminal supply port
    driver: group3-loop
    dualport: {file: /dev/mem, offset: 0xCE800}
    mode: 1
    serial: {baud: 19200, data_bits: 8, parity: none, stop_bits: 1, terminator: 0x0A}
    writable: ["port*"]
