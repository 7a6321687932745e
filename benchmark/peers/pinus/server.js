// One pinus connector that runs the handlers itself. With no master, no monitor and no RPC port, it opens nothing else.
process.env.POMELO_LOGGER = 'off';
require('reflect-metadata');
const { pinus } = require('pinus');

const app = pinus.createApp({ base: __dirname });
app.load({ name: '__monitor__' });
app.set('connectorConfig', {
  connector: pinus.connectors.hybridconnector,
  distinctHost: true,
  heartbeat: 10,
  useDict: true,
  setNoDelay: true,
});
process.once('disconnect', () => process.exit());
app.start((error) => {
  if (error) throw error;
  console.log(JSON.stringify({ ready: true, pids: [process.pid] }));
});
