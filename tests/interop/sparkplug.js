// Eclipse Tahu's Sparkplug B codec, one JSON request and answer a line: {"decode": HEX} or {"encode": PAYLOAD}.
const readline = require("readline");
const sparkplug = require("sparkplug-payload").get("spBv1.0");

// JSON has no 64-bit integers, bytes, NaN or infinity.
function plain(key, value) {
  const held = this[key];
  // The codec means to make an Int64 signed, but fails to where it and protobufjs load two versions of `long`.
  if (held?.toSigned) return { $int: (this.type === "Int64" ? held.toSigned() : held).toString() };
  if (held instanceof Uint8Array) return { $bytes: Buffer.from(held).toString("hex") };
  if (typeof held === "number" && !Number.isFinite(held)) return { $float: String(held) };
  return value;
}

readline.createInterface({ input: process.stdin }).on("line", (line) => {
  const request = JSON.parse(line);
  const answer = request.encode
    ? sparkplug.encodePayload(request.encode)
    : sparkplug.decodePayload(Buffer.from(request.decode, "hex"));
  console.log(JSON.stringify(answer, plain));
});
