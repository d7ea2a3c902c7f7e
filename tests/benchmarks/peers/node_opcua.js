// node-opcua serving the ramp as fast as it can: node node_opcua.js PORT TAGS
require("node:os").hostname = () => "localhost"; // it looks its name up, and no name server is to be asked
const { OPCUAServer, Subscription, DataType, SecurityPolicy, MessageSecurityMode } = require("node-opcua");

const [port, tags] = process.argv.slice(2).map(Number);
const FOLDER = 100;
const AT_ONCE = 1000;

// Its default of 1,000 notifications a message would be the limit, and not its speed.
Subscription.maxNotificationPerPublishHighLimit = 100000;

async function main() {
  const server = new OPCUAServer({
    port,
    host: "127.0.0.1",
    hostname: "127.0.0.1",
    securityPolicies: [SecurityPolicy.None],
    securityModes: [MessageSecurityMode.None],
    serverCapabilities: { minSupportedSampleRate: 0 },
  });
  await server.initialize();
  const space = server.engine.addressSpace;
  const namespace = space.registerNamespace("urn:ramp");
  const variables = [];
  let folder;
  for (let number = 0; number < tags; number++) {
    const group = `f${Math.floor(number / FOLDER)}`;
    if (number % FOLDER === 0) folder = namespace.addFolder(space.rootFolder.objects, { browseName: group });
    const name = `t${number % FOLDER}`;
    const variable = namespace.addVariable({
      componentOf: folder,
      browseName: name,
      nodeId: `s=ramp.${group}.${name}`,
      dataType: "Double",
      minimumSamplingInterval: 0,
    });
    variable.setValueFromSource({ dataType: DataType.Double, value: tags + number });
    variables.push(variable);
  }
  await server.start();
  let value = 2 * tags;
  (function change() {
    for (let step = 0; step < AT_ONCE; step++, value++) {
      variables[value % tags].setValueFromSource({ dataType: DataType.Double, value });
    }
    setImmediate(change);
  })();
}

main().catch((error) => {
  console.error(error);
  process.exit(1);
});
