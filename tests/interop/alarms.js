// node-opcua's own alarm client. It takes one command a line, and answers each with one JSON object.
const path = require("node:path");
const readline = require("node:readline");
const { OPCUACertificateManager } = require("node-opcua-certificate-manager");
const ua = require("node-opcua-client");

const { url, folder } = JSON.parse(process.argv[2]);
const say = (message) => console.log(JSON.stringify(message));
let session, list;

const commands = {
  async connect() {
    const client = ua.OPCUAClient.create({
      clientCertificateManager: new OPCUACertificateManager({ rootFolder: path.join(folder, "pki") }),
      connectionStrategy: { initialDelay: 50, maxDelay: 200, maxRetry: -1 },
      endpointMustExist: false,
      requestedSessionTimeout: 300000,
    });
    await client.connect(url);
    session = await client.createSession();
    list = await ua.installAlarmMonitoring(session);
  },
  async list() {
    const retained = list.alarms().filter((alarm) => alarm.getRetain());
    return Object.fromEntries(
      retained.map(({ conditionId, fields }) => [
        conditionId.value,
        [fields.activeState.id.value, fields.ackedState.id.value, fields.quality.value.name, fields.comment.value.text ?? ""],
      ]),
    );
  },
  async acknowledge(name, comment) {
    const alarm = list.alarms().find((each) => each.conditionId.value === name);
    return (await alarm.acknowledge(session, comment)).name;
  },
  acknowledgeAll: (comment) => ua.acknowledgeAllConditions(session, comment),
};

(async () => {
  for await (const line of readline.createInterface({ input: process.stdin })) {
    const [name, ...parameters] = JSON.parse(line);
    await commands[name](...parameters).then(
      (result) => say({ done: result ?? null }),
      (error) => say({ done: `failed: ${error.message}` }),
    );
  }
  process.exit(0);
})();
