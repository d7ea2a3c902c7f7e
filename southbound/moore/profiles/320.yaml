# The Model 320 ICI, version BCA, as other stations see it (manual AD320-10, appendices I, J2 and K).
version: 1
model: 320
type: 5
points:
  status.link_online: {channel: 3, bit: 0}
  status.globals_configured: {channel: 3, bit: 1}
  status.record_available: {channel: 3, bit: 2}
  status.input_waiting: {channel: 3, bit: 3}
  status.data_not_ready: {channel: 3, bit: 4}
  status.record_request_waiting: {channel: 3, bit: 5}
  status.watchdog_armed: {channel: 3, bit: 6}
  status.database_updating: {channel: 3, bit: 7}
  status.user_1: {channel: 3, bit: 8}
  status.user_2: {channel: 3, bit: 9}
  status.user_3: {channel: 3, bit: 10}
  status.user_4: {channel: 3, bit: 15}
  error.code: {channel: 4, bit: 0, width: 3}
  error.class:
    channel: 4
    bit: 3
    width: 3
    texts: {0: ICI transmission, 1: link interface, 2: link hardware, 3: ICI hardware, 4: link command}
  error.active: {channel: 4, bit: 7}
  error.application: {channel: 4, bit: 8, width: 8, description: Set by the computer's program}
  watchdog_1: {channel: 5, bit: 11, description: The computer sends commands in time}
  watchdog_2: {channel: 6, bit: 11, description: The computer sends data in time}
