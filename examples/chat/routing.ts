import type { ClusterOptions, RoutedCall } from 'kumquat/cluster';

/** All the members of a room meet on one backend, whichever gate they came through. */
function roomOf({ session, message }: RoutedCall): string {
  const asked = (message as { room?: unknown } | null)?.room;
  return (
    session.data.room ??
    ((typeof asked === 'string' && asked.trim().toLowerCase().slice(0, 24)) || session.id)
  );
}

export const routing: ClusterOptions['routing'] = { chat: { pick: 'hash', key: roomOf } };
