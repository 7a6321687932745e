import { componentBehaviour } from '../component/behaviour.js';
import { localCluster, settled } from '../support/cluster.js';
import { Echo } from '../support/server.js';

componentBehaviour(async (options = {}) => {
  const node = await localCluster();
  const backend = await node({}, { ...options, components: { echo: new Echo(), ...options.components } });
  const gate = await node({ gate: true });
  await settled(gate, backend);
  return { ...backend, connect: gate.connect };
});
