version: 1

opcua:
  listen: 0.0.0.0:4840
modbus:
  listen: 0.0.0.0:5020
web:
  listen: 0.0.0.0:8080   # the probes need this
  metrics: open

devices:
  steerers:
    driver: group3-dna
    can: {interface: socketcan, channel: can0, bitrate: 500000}
    modbus_unit: 2
    modules: {5: {}}
  magnets:
    driver: group3-loop
    dualport: {file: /mnt/loop-controller, offset: 0}
    modbus_unit: 3
    boards:
      - {di: 0, board: 1, type: C, range: [-10, 10]}
