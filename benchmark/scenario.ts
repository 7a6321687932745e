/** The work that a server is given. */
export interface Scenario {
  /**
   * `echo`: a request and its reply. `ping`: a notify and a push. `fanout`: broadcasts to groups, counted as they arrive.
   * `idle`: heartbeats alone. `rooms`: players who steer, and get the state at each tick.
   */
  readonly work: 'echo' | 'ping' | 'fanout' | 'idle' | 'rooms';
  readonly transport: 'tcp' | 'ws';
  readonly clients: number;
  /** Messages that each sender keeps in flight. */
  readonly depth: number;
  readonly groupSize: number;
  readonly sendersPerGroup: number;
  /** As JSON. */
  readonly bodyBytes: number;
  readonly serializer: 'json' | 'protobuf';
  /** Messages a second from all the clients, sent whatever the server does. Without it, each waits for its answer. */
  readonly rate?: number | undefined;
}

export const TICK_MS = 50;
export const ROOM_SIZE = 10;
export const LARGE_ROOM_PLAYERS = 20;
export const INPUTS_PER_SECOND = 10;

const ws: Scenario = {
  work: 'echo',
  transport: 'ws',
  clients: 1000,
  depth: 1,
  groupSize: 100,
  sendersPerGroup: 8,
  bodyBytes: 46,
  serializer: 'json',
};

/** `idle` is first, so that a server that is not restarted is still fresh for it. */
export const SCENARIOS = {
  idle: { ...ws, work: 'idle', clients: 10_000 },
  tcp: { ...ws, transport: 'tcp' },
  pingpong: { ...ws, work: 'ping', transport: 'tcp' },
  ws,
  burst: { ...ws, depth: 8 },
  fanout: { ...ws, work: 'fanout' },
  lone: { ...ws, clients: 1 },
  rooms: { ...ws, work: 'rooms', groupSize: ROOM_SIZE },
} as const satisfies Record<string, Scenario>;
