# Smart serial remotes connected to a Mesa Ethernet card such as the 7I92. Try it with no equipment:
#   fieldbridge run --simulate mappings/mesa-hostmot2.yaml
version: 1

opcua:                          # encrypted, for users made with `fieldbridge user add`
  listen: 127.0.0.1:4840
modbus:                         # read-only until `allow_write` names a client
  listen: 127.0.0.1:5020

devices:
  winder:
    driver: mesa-hostmot2
    host: 192.168.1.121         # the factory address. For a PCI card, use `pci: 0000:03:00.0` instead
    cycle: 10ms                 # each cycle resets the remotes' 50 ms watchdogs, independent of `scan`
    scan: 200ms
    modbus_unit: 1

    channels:                   # can also be a list, [0, 1], or a range, 0-7
      0: {unit: 0x17000088}     # the number on the remote's label. Any other remote is refused
      1: {mode: 0}              # the software mode selects the values that a remote exchanges
      # 2: {parameters: {output_sink: 0xFF00}}   # RAM parameters, set at each start before any output
      # 3: {watchdog: 100ms}    # the watchdog time of a remote that has no parameter for it

    # The tag names come from each remote, and start with the channel.
    writable: ["ch0.analog*", "ch1.p1-out*"]   # every other tag is read-only

    tags:
      tension:
        address: ch0.analogout0
        access: rw
        scale: {raw: [0, 10], to: [0, 400]}
        unit: N
        modbus: {register: 0, type: float32}
      tension_enable: {address: ch0.analogena0, access: rw, modbus: {coil: 0}}
      web_break: {address: ch1.p1-in-00, scan: 50ms}

    simulation:                 # used only with --simulate
      remotes: {1: 7i90}        # the other remotes are 7I83s
