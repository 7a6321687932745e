const { startConnector } = require('./connector.js');

process.once('disconnect', () => process.exit());
startConnector(__dirname, { heartbeat: 10, setNoDelay: true }, () =>
  console.log(JSON.stringify({ ready: true, pids: [process.pid] })),
);
