# Two Group3 DNA modules on DeviceNet, through a serial CAN adapter.
# Try it with no equipment: fieldbridge run mappings/group3-dna.yaml --simulate
version: 1

opcua:
  listen: 127.0.0.1:4840
  security: none            # only for a first test on this computer
  anonymous: write          # gives an operator's rights. To write a parameter, a user needs the engineer role
modbus:
  listen: 127.0.0.1:5020

devices:
  magnets:
    driver: group3-dna
    can: {interface: slcan, channel: /dev/ttyACM0, bitrate: 500000}   # or {interface: socketcan, channel: can0}
    mac: 0                  # the bridge's own MAC ID
    scan: 200ms
    modules:
      5: {}                 # regulates a dipole's field by PID
      6: {serial: 4706}     # plain I/O. A module with another serial number is refused
    writable: ["mac5.pid.*", "mac5.param.8?", "mac5.terminal"]
    tags:
      dipole_field:
        address: mac5.ai0
        scale: {raw: [-10, 10], to: [-1, 1]}   # the probe gives 10 V at 1 T
        unit: T
        modbus: {register: 0, type: float32}
      dipole_setpoint:
        address: mac5.ao
        access: rw
        scale: {raw: [-10, 10], to: [-1, 1]}
        limits: [0, 0.8]
        unit: T
      dipole_gain: {address: mac5.param.82, access: rw}
      supply_on: {address: mac5.do7, access: rw}
      steerer: {address: mac6.ao, access: rw}
      water_flowing: {address: mac6.di0, modbus: {coil: 0}}
    simulation:             # used only with --simulate
      modules:
        5: {parameters: {74: 1, 83: 0.05}}   # PID on, with an integral term
        6: {unipolar: true}
