# A Mesa 7I83 analog output card on an RS-422 adapter. Try it with no equipment:
#   fieldbridge run --simulate mappings/mesa-lbp.yaml
version: 1

opcua:                          # encrypted, for users made with `fieldbridge user add`
  listen: 127.0.0.1:4840
modbus:                         # read-only until `allow_write` names a client
  listen: 127.0.0.1:5020

devices:
  drives:
    driver: mesa-lbp
    port: /dev/ttyUSB0
    baud: 115200                # with jumper W1 down (setup). Use 2500000 with W1 up
    cycle: 10ms                 # each cycle resets the remote's 50 ms watchdog, independent of `scan`
    scan: 200ms
    modbus_unit: 1
    # unit: 0x17000088          # the number on the card's label: any other remote is then refused

    # The tag names come from the remote. A 7I83 has analogout0 to 5, analogena0 to 5 and fieldvoltage.
    writable: ["analogena?", "param.nvwatchdogtimeout"]   # every other tag is read-only

    tags:
      conveyor_speed:
        address: analogout0
        access: rw
        scale: {raw: [-10, 10], to: [-1500, 1500]}
        unit: rpm
        modbus: {register: 0, type: float32}
      conveyor_enable: {address: analogena0, access: rw, modbus: {coil: 0}}
      supply: {address: fieldvoltage, deadband: 0.1}
      tripped: {address: remote.outputs_dropped}   # true from a fault or a lost link until the next write
