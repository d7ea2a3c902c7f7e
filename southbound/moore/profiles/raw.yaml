# What every station broadcasts (manual AD320-10, appendices I and J2).
version: 1
model: raw
points:
  channels: {channel: 1, description: The number of channels that the station broadcasts}
  type: {channel: 2, description: "Station type: 1 is a Model 352, 5 a Model 320, 6 a Model 353"}
  status: {channel: 3, description: Station status word}
  status.configuration_changed_1: {channel: 3, bit: 11}
  status.configuration_changed_2: {channel: 3, bit: 12}
  status.configuration_changed_3: {channel: 3, bit: 13}
  status.error: {channel: 3, bit: 14, description: The station has an error}
  error: {channel: 4, description: Station error word}
