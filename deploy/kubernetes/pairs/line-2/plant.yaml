version: 1

redundancy:
  name: line-2
  bridge: ${NAME}
  # By address: the cluster's DNS may be on the very node that has failed.
  etcd: [https://192.0.2.11:2379, https://192.0.2.12:2379, https://192.0.2.13:2379]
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
  listen: 0.0.0.0:8080   # the probes need this
  metrics: open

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
