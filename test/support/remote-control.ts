// Lets a test run named functions in a process that it has launched, over standard input and output.
import { createInterface } from 'node:readline';

/** In the launched process. It ends when the test's process does. */
export function obey(commands: Record<string, (argument: any) => unknown>) {
  createInterface(process.stdin)
    .on('close', () => process.exit())
    .on('line', async (line) => {
      const { id, name, argument } = JSON.parse(line);
      console.log(`answer ${id} ${JSON.stringify((await commands[name]!(argument)) ?? null)}`);
    });
  process.stdin.unref();
}

/** In the test. */
export function commander({ child, printed }) {
  let id = 0;
  child.stdin.on('error', () => {});
  return async (name: string, argument?: unknown) => {
    child.stdin.write(`${JSON.stringify({ id: ++id, name, argument })}\n`);
    return JSON.parse((await printed(new RegExp(`^answer ${id} (.*)\n`, 'm')))[1]);
  };
}

/** What the process holds on to, in its heap and in buffers. It needs `--expose-gc`. */
export async function retainedMiB() {
  // Buffers are freed only after the collection that finds them.
  for (const _ of [1, 2]) await new Promise((resolve) => setImmediate(resolve, gc!()));
  const { heapUsed, arrayBuffers } = process.memoryUsage();
  return (heapUsed + arrayBuffers) / 2 ** 20;
}
