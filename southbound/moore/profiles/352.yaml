# The Model 352 Single-Loop Digital Controller, from the examples in manual AD320-10.
# What is marked as inferred is taken over from the Model 353.
version: 1
model: 352
type: 1
loops: [6]
loop_points:
  process: {channel: n, format: percent, scaled: true, description: Process value}
  setpoint: {channel: n+1, format: percent, scaled: true, writable: true, description: Setpoint}
  valve: {channel: n+2, format: percent, writable: true, description: Valve signal}
  status: {channel: n+3, description: Loop status word}
  auto: {channel: n+3, bit: 0, writable: true, description: "Automatic, else manual"}
  local: {channel: n+3, bit: 1, inferred: true, description: Operated from its faceplate}
  external: {channel: n+3, bit: 3, writable: true, description: "External setpoint, else internal"}
  console: {channel: n+3, bit: 4, writable: true, description: Heeds sends from a console}
  computer: {channel: n+3, bit: 5, writable: true, inferred: true, description: Heeds sends from a computer}
  alarms: {channel: n+4, inferred: true, description: Alarm status word}
  gain: {channel: n, parameter: 2, format: gain, writable: true, stored: true, description: Proportional gain}
  integral_time: {channel: n, parameter: 3, format: tuning, writable: true, stored: true, unit: min/repeat}
  derivative_time: {channel: n, parameter: 4, format: tuning, writable: true, stored: true, unit: min}
  derivative_gain: {channel: n, parameter: 5, format: tuning, writable: true, stored: true}
