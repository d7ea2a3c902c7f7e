# Two Giddings & Lewis PiCs on ARCNET.
# Try it with no equipment: fieldbridge run mappings/comm900-arcnet.yaml --simulate
version: 1

opcua:
  listen: 127.0.0.1:4840
  security: none            # only for a first test on this computer
  anonymous: write
modbus:
  listen: 127.0.0.1:5020

devices:
  press_line:
    driver: comm900-arcnet
    interface: arc0         # needs the kernel module arc-rawmode, and CAP_NET_RAW
    node: 3                 # the node number of the bridge's own card
    scan: 200ms
    nodes:
      6:                    # the number at the NODE input of C_NETXCV in this PiC's ladder
        arrays: {BOOL: 16, DINT: 100, REAL: 20}
        custom:
          CUST1: {speed: REAL, steps: "INT[4]"}
      7:
        protocol: old       # this PiC has no PiCPro network ID. The default, auto, detects this
        arrays: {WORD: 4, REAL: 4}
    writable: ["node6.CUST1.*"]
    tags:
      strokes: {address: node6.DINT0, modbus: {register: 0}}
      feed_length:
        address: node6.DINT5
        access: rw
        scale: {raw: [0, 10000], to: [0, 100]}
        unit: mm
      coil_tension: {address: node7.REAL0, unit: N}
      guard_closed: {address: node7.WORD3.7, modbus: {coil: 0}}
