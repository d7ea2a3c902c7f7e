version: 1

opcua:
  listen: 0.0.0.0:4840
modbus:
  listen: 0.0.0.0:5020
web:
  listen: 0.0.0.0:8080   # the probes need this
  metrics: open

devices:
  cutter:
    driver: comm900
    port: /dev/fieldbridge/cutter
    modbus_unit: 1
    arrays: {BOOL: 16, DINT: 100, REAL: 20}
