// Reads a tag's history in pages with node-opcua, and prints what came as JSON.
const { OPCUACertificateManager } = require("node-opcua-certificate-manager");
const opcua = require("node-opcua-client");

const { url, nodeId, start, end, pageSize, pki } = JSON.parse(process.argv[2]);
const plain = (value) => [value.sourceTimestamp.getTime(), value.statusCode.value, value.value.value];

const AGGREGATES = [
  "Interpolative", "Start", "End", "Delta", "Range", "Total", "Total2", "TimeAverage2", "Minimum2", "Maximum2",
  "DurationInStateZero", "DurationInStateNonZero", "NumberOfTransitions", "PercentGood",
];

async function pages(session, details) {
  const found = [];
  let continuationPoint = null;
  do {
    const request = new opcua.HistoryReadRequest({
      historyReadDetails: details,
      timestampsToReturn: opcua.TimestampsToReturn.Both,
      nodesToRead: [{ nodeId, continuationPoint }],
    });
    const [result] = (await session.historyRead(request)).results;
    if (!result.statusCode.isGood()) throw new Error(result.statusCode.toString());
    found.push(result.historyData.dataValues.map(plain));
    continuationPoint = result.continuationPoint;
  } while (continuationPoint && continuationPoint.length);
  return found;
}

async function main() {
  const clientCertificateManager = new OPCUACertificateManager({ rootFolder: pki });
  const client = opcua.OPCUAClient.create({
    clientCertificateManager,
    endpointMustExist: false,
    connectionStrategy: { maxRetry: 0 },
    requestedSessionTimeout: 120000,
  });
  const found = await client.withSessionAsync(url, async (session) => {
    const raw = (from, to, numValuesPerNode) =>
      new opcua.ReadRawModifiedDetails({ startTime: new Date(from), endTime: new Date(to), numValuesPerNode, returnBounds: false });
    const [count] = await session.readAggregateValue([{ nodeId }], new Date(start), new Date(end), [opcua.AggregateFunction.Count], 0);
    const aggregates = {};
    for (const name of AGGREGATES) {
      const [result] = await session.readAggregateValue([{ nodeId }], new Date(start + 10000), new Date(start + 11000), [opcua.AggregateFunction[name]], 0);
      const [{ statusCode, value }] = result.historyData.dataValues;
      aggregates[name] = statusCode.value >>> 30 ? statusCode.toString() : value.value;
    }
    const elements = ["HA Configuration", "Stepped"].map((targetName) => ({ referenceTypeId: "i=44", includeSubtypes: true, targetName }));
    const { targets } = await session.translateBrowsePath(new opcua.BrowsePath({ startingNode: nodeId, relativePath: { elements } }));
    return {
      aggregates,
      stepped: (await session.read({ nodeId: targets[0].targetId.toString() })).value.value,
      forwards: await pages(session, raw(start, end, pageSize)),
      backwards: await pages(session, raw(end, start, pageSize)),
      count: count.historyData.dataValues.map(plain),
    };
  });
  // The library's own timers and log lines would follow.
  process.stdout.write(`${JSON.stringify(found)}\n`, () => process.exit(0));
}

main().catch((error) => {
  console.error(error);
  process.exit(1);
});
