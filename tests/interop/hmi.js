// What an HMI does, with node-opcua: connect encrypted with a user, browse, read, write and subscribe.
// It says what it sees as one JSON object a line, and takes one command a line.
const path = require("node:path");
const readline = require("node:readline");
const { OPCUACertificateManager } = require("node-opcua-certificate-manager");
const ua = require("node-opcua-client");

const { url, folder, user, password } = JSON.parse(process.argv[2]);
const say = (message) => console.log(JSON.stringify(message));
const nodeId = (name) => `ns=2;s=${name}`;
const certificates = new OPCUACertificateManager({ rootFolder: path.join(folder, "pki") });
let client, session, subscription;

async function connect(policy) {
  client = ua.OPCUAClient.create({
    applicationName: "hmi",
    clientCertificateManager: certificates,
    securityMode: ua.MessageSecurityMode.SignAndEncrypt,
    securityPolicy: ua.SecurityPolicy[policy],
    connectionStrategy: { initialDelay: 50, maxDelay: 200, maxRetry: -1 },
    transportSettings: { maxMessageSize: 65536 },
    requestedSessionTimeout: 300000,
  });
  client.on("connection_lost", () => say({ lost: true }));
  await client.connect(url);
  session = await client.createSession({ type: ua.UserTokenType.UserName, userName: user, password });
  session.on("session_restored", () => say({ restored: true }));
}

const commands = {
  async trust(file) {
    await certificates.initialize();
    await certificates.trustCertificate(require("node:fs").readFileSync(file));
  },
  // One try, where `connect` would go on until it is let in.
  async knock() {
    const once = ua.OPCUAClient.create({
      applicationName: "hmi",
      clientCertificateManager: certificates,
      securityMode: ua.MessageSecurityMode.SignAndEncrypt,
      securityPolicy: ua.SecurityPolicy.Basic256Sha256,
      connectionStrategy: { maxRetry: 0 },
    });
    try {
      await once.connect(url);
    } finally {
      await once.disconnect();
    }
  },
  connect,
  async browse(name) {
    const names = [];
    let result = await session.browse({ nodeId: nodeId(name), referenceTypeId: "HierarchicalReferences", includeSubtypes: true, resultMask: 63 });
    for (;;) {
      names.push(...result.references.map((reference) => reference.browseName.name));
      if (!result.continuationPoint?.length) return names;
      result = await session.browseNext(result.continuationPoint, false);
    }
  },
  async analog(name) {
    const item = await ua.readUAAnalogItem(session, nodeId(name));
    return [item.engineeringUnits.displayName.text, item.engineeringUnitsRange.low, item.engineeringUnitsRange.high];
  },
  async status() {
    const { value } = (await session.read({ nodeId: "i=2256", attributeId: ua.AttributeIds.Value })).value;
    return [value.buildInfo.productName, ua.ServerState[value.state], (await ua.readOperationLimits(session)).maxNodesPerRead];
  },
  async write(name, value) {
    const variant = { dataType: ua.DataType.Double, value };
    return (await session.write({ nodeId: nodeId(name), attributeId: ua.AttributeIds.Value, value: { value: variant } })).name;
  },
  async watch(name, deadband) {
    subscription = await session.createSubscription2({
      requestedPublishingInterval: 50,
      requestedMaxKeepAliveCount: 20,
      requestedLifetimeCount: 10000,
      publishingEnabled: true,
    });
    // While it reconnects, node-opcua may get one message both by Publish and by Republish, and hands on both.
    const numbers = new Set();
    subscription.on("raw_notification", (message) => {
      const key = `${message.sequenceNumber} ${message.publishTime.getTime()}`;
      if (numbers.has(key)) message.notificationData = [];
      numbers.add(key);
    });
    const filter = new ua.DataChangeFilter({ trigger: ua.DataChangeTrigger.StatusValue, deadbandType: ua.DeadbandType.Absolute, deadbandValue: deadband });
    const item = ua.ClientMonitoredItem.create(
      subscription,
      { nodeId: nodeId(name), attributeId: ua.AttributeIds.Value },
      { samplingInterval: 0, queueSize: 100, filter },
      ua.TimestampsToReturn.Both,
    );
    item.on("changed", (data) => say({ value: data.value.value, status: data.statusCode.name }));
    const events = await subscription.monitor(
      { nodeId: "i=2253", attributeId: ua.AttributeIds.EventNotifier },
      { queueSize: 100, filter: ua.constructEventFilter(["SourceName", "Message"]) },
      ua.TimestampsToReturn.Both,
    );
    events.on("changed", ([source, message]) => say({ event: source.value, message: message.value.text }));
  },
  async disconnect() {
    await session.close(true);
    await client.disconnect();
  },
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
