# The mapping for ../pair.yaml. It is the same on both computers: the variables tell them apart.
version: 1

redundancy:
  name: line1
  bridge: ${NAME}
  etcd: ["https://${EDGE_A}:2379", "https://${EDGE_B}:2379", "https://${WITNESS}:2379"]
  tls:
    ca: /etc/fieldbridge-etcd/ca.crt
    certificate: /etc/fieldbridge-etcd/tls.crt
    key: /etc/fieldbridge-etcd/tls.key

opcua:
  listen: 0.0.0.0:4840
  hosts: ["${ADDRESS}"]
modbus:
  listen: 0.0.0.0:5020
web:
  listen: 0.0.0.0:8080

devices:
  cutter:
    driver: comm900
    port: socket://192.0.2.20:4001
    modbus_unit: 1
    arrays: {BOOL: 16, DINT: 100, REAL: 20}
  panel:
    driver: mesa-hostmot2
    host: 192.0.2.21
    modbus_unit: 2
