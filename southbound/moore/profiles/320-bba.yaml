# Where version BBA of the Model 320 ICI differs (manual AD320-10, appendices I and J1).
version: 1
model: 320-bba
extends: 320
points:
  status.error_code: {channel: 3, bit: 8, width: 3}
  status.error_class: {channel: 3, bit: 11, width: 3}
  status.database_updating: {channel: 3, bit: 14}
  status.error: {channel: 3, bit: 15, description: The station has an error}
  watchdog_timer: {channel: 6, description: "The watchdog's present value, in half seconds"}
  status.record_request_waiting: null
  status.watchdog_armed: null
  status.configuration_changed_1: null
  status.configuration_changed_2: null
  status.configuration_changed_3: null
  status.user_1: null
  status.user_2: null
  status.user_3: null
  status.user_4: null
  error.application: null
  watchdog_2: null
