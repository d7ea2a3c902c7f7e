# Mode 4 of a Group3 Loop Controller: named values to and from another computer, such as one at high voltage.
# The other side has the same two areas, with `send` and `receive` swapped.
# Try it without hardware:  fieldbridge run mappings/group3-loop-link.yaml --simulate
version: 1

opcua:
  listen: 127.0.0.1:4840
  security: none      # for commissioning on this computer only
  anonymous: write

devices:
  platform:
    driver: group3-loop
    dualport: {file: /dev/mem, offset: 0xCE000}
    mode: 4
    scan: 100ms
    links:
      source:
        send:
          id: [0x22, 0x22]
          fields: {extraction_kv: float32, gas_on: bool, recipe: "string[16]"}
        receive:
          id: [0x33, 0x33]
          length: 256     # the length that the other side defines. The fields need not fill it
          fields: {arc_current: float32, temperature: "float32[4]", interlocks: uint16}
        resend: 1s        # repeat our message, so that the other side knows that the bridge is running
        max_age: 5s       # the received tags turn Bad if no new message comes for this time
    writable: ["source.send.*"]
