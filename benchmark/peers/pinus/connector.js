// One pinus connector that runs the handlers itself. With no master, no monitor and no RPC port, it opens nothing else.
process.env.POMELO_LOGGER = 'off';
require('reflect-metadata');
const { pinus } = require('pinus');

/** `base` is the folder with the `app` and `config` folders. The command line gives the address. */
exports.startConnector = (base, options, onReady) => {
  const app = pinus.createApp({ base });
  app.load({ name: '__monitor__' });
  app.set('connectorConfig', {
    connector: pinus.connectors.hybridconnector,
    distinctHost: true,
    useDict: true,
    ...options,
  });
  app.start((error) => {
    if (error) throw error;
    onReady();
  });
};
