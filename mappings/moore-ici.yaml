# A Moore Model 320 ICI with three stations on its Local Instrument Link, and one station reached through a gateway.
# Try it with: fieldbridge run mappings/moore-ici.yaml --simulate
# docs/drivers/moore-ici.md describes each key.
version: 1

opcua:
  listen: 127.0.0.1:4840
modbus:
  listen: 127.0.0.1:5020

devices:
  boiler:
    description: Boiler house control panel
    driver: moore-ici
    port: /dev/ttyUSB0
    baud: 9600
    method: binary            # SW5 on the MPU board. The other switches are read from the ICI.
    source: console           # a loop accepts writes only in the matching mode
    modbus_unit: 2

    # Without this key, all stations on the link are found and served.
    stations:
      23:
        model: 352
        loops:
          1: {range: [0, 400], unit: °C}    # process and setpoint in plant units, not percent
      2:
        model: 353
        loops:
          1: {channel: 8}                   # as configured in the controller
      11: {model: 324}                      # no profile: raw channels and parameters
      h3s5: {model: 352}                    # station 5, through the gateway at Hi-Level Link address 3

    # Values that the bridge offers to the other stations. They are the tags local.NAME.
    watchdog: 20s             # if the bridge stops for this long, the ICI clears these channels
    local:
      oxygen_trim: {channel: 7, format: percent}
      trim_limit: {channel: 7, parameter: 2, format: percent, value: 80}
      program: {record: 0, format: text10, value: WINTER}

    writable: [s23.loop1.valve, s23.loop1.auto, s23.loop1.adjust_valve, "local.*"]
    tags:
      steam_temperature: {address: s23.loop1.process, deadband: 0.2, modbus: {register: 0, type: float32}}
      steam_setpoint: {address: s23.loop1.setpoint, access: rw, limits: [150, 320], modbus: {register: 2, type: float32}}
      steam_gain: s23.loop1.gain
      drum_level: s2.loop1.process
      feed_flow: h3s5.loop1.process
      purge_running: s11.c9.0
      purge_timer: {address: s11.c15.p2.uint32, scale: {raw: [0, 100], to: [0, 1]}, unit: min, scan: 5s}
