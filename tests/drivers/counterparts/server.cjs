// A node-opcua server with truesoc's generic map, as sparing as a small PLC. It ends with its input.
// Usage: node server.cjs FOLDER '{"POLICY+POLICY": PORT, ...}', where FOLDER holds server.pem and server.key.
const path = require("path");
const { OPCUAServer, OPCUACertificateManager, MessageSecurityMode, SecurityPolicy, Variant } = require("node-opcua");

const [folder, ports] = process.argv.slice(2);
const MEASURED = {
  Double: { PowerW: 0, FrequencyHz: 50, ChargedWh: 0, DischargedWh: 0, SocPercent: 61.5, ChargeLimitW: 1e7, DischargeLimitW: 1e7 },
  Boolean: { Remote: true, Ready: true },
};
const COMMANDS = {
  Double: { SetpointW: 0, FcrHeadroomW: 0, DeadbandHz: 0, FullActivationHz: 0 },
  Boolean: { Enable: false, DroopEnable: false },
  UInt32: { Heartbeat: 0, RevertSeconds: 0, DroopRevertSeconds: 0 },
};

async function serve(trust) {
  const [first, ...alternateEndpoints] = Object.entries(JSON.parse(ports)).map(([offer, port]) => ({
    host: "127.0.0.1",
    hostname: "127.0.0.1",
    port,
    securityPolicies: offer.split("+").map((name) => SecurityPolicy[name]),
    securityModes: [MessageSecurityMode.SignAndEncrypt],
  }));
  const server = new OPCUAServer({
    ...first,
    alternateEndpoints,
    serverCapabilities: { maxSessions: 2, operationLimits: { maxNodesPerRead: 4 } },
    serverCertificateManager: trust,
    userCertificateManager: trust,
    certificateFile: path.join(folder, "server.pem"),
    privateKeyFile: path.join(folder, "server.key"),
  });
  await server.initialize();
  const space = server.engine.addressSpace;
  const namespace = space.registerNamespace("urn:truesoc:battery");
  const nodes = {};
  const started = (server.engine.serverStatus.startTime = new Date(Date.now() - 3600e3));
  for (const [prefix, types] of Object.entries({ Battery: MEASURED, Control: COMMANDS })) {
    for (const [dataType, values] of Object.entries(types)) {
      for (const [name, value] of Object.entries(values)) {
        const id = `${prefix}.${name}`;
        nodes[id] = namespace.addVariable({ organizedBy: space.rootFolder.objects, nodeId: `s=${id}`, browseName: id, dataType });
        nodes[id].setValueFromSource({ dataType, value }, undefined, started); // Both timestamps stay there.
      }
    }
  }
  let beats = 0;
  const value = { get: () => new Variant({ dataType: "UInt32", value: ++beats }) };
  namespace.addVariable({ nodeId: "s=Battery.Heartbeat", browseName: "Beat", dataType: "UInt32", minimumSamplingInterval: 1, value });
  nodes["Control.SetpointW"].on("value_changed", ({ value }) => nodes["Battery.PowerW"].setValueFromSource(value));
  await server.start();
}

(async () => {
  const trust = new OPCUACertificateManager({ rootFolder: path.join(folder, "trust"), automaticallyAcceptUnknownCertificate: true });
  await trust.initialize();
  await serve(trust);
  console.log("ready");
  process.stdin.on("end", () => process.exit(0)).resume();
})();
