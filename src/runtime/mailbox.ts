/** Work that takes its turn in a mailbox. It waits in at most one at a time. */
export interface Task {
  /** The mailbox's own link: starts undefined. */
  nextTask: Task | undefined;
  /** Begins the work, which calls `mailbox.release()` exactly once, now or later. Must not throw. */
  start(mailbox: Mailbox): void;
  /** If the task can be given up: it has been taken out of the queue, and will not start. */
  discard?(): void;
}

/** Runs tasks one at a time, in the order posted. Whoever posts bounds the queue. */
export class Mailbox {
  /** No further task starts until `unpause`. */
  paused = false;
  #busy = false;
  #draining = false;
  #first: Task | undefined;
  #last: Task | undefined;
  /** What each waiting task comes after. Few queues need that, so it is kept only from a `withdraw` until none waits. */
  #previous: Map<Task, Task | undefined> | undefined;

  get idle(): boolean {
    return !this.#busy && !this.paused && this.#first === undefined;
  }

  post(task: Task): void {
    if (this.idle) {
      this.#busy = true;
      task.start(this);
      return;
    }
    this.#previous?.set(task, this.#last);
    if (this.#last) this.#last.nextTask = task;
    else this.#first = task;
    this.#last = task;
  }

  /** Gives a task the next turn. Only the task that has the turn may call this. */
  postNext(task: Task): void {
    this.#previous?.set(task, undefined).set(this.#first!, task);
    task.nextTask = this.#first;
    this.#first = task;
    this.#last ??= task;
  }

  /** The tasks that wait, in order. */
  waiting(): Task[] {
    const tasks: Task[] = [];
    for (let task = this.#first; task; task = task.nextTask) tasks.push(task);
    return tasks;
  }

  /** Takes a task out of the queue. Returns whether it was waiting. */
  withdraw(task: Task): boolean {
    if (!this.#first) return false;
    if (task !== this.#first) {
      this.#previous ??= new Map(this.waiting().map((one, at, all) => [one, all[at - 1]]));
      if (!this.#previous.has(task)) return false;
    }
    this.#unlink(task, this.#previous?.get(task));
    return true;
  }

  #unlink(task: Task, before: Task | undefined): void {
    const next = task.nextTask;
    task.nextTask = undefined;
    if (before) before.nextTask = next;
    else this.#first = next;
    if (next) this.#previous?.set(next, before);
    else this.#last = before;
    if (this.#first) this.#previous?.delete(task);
    else this.#previous = undefined;
  }

  /** Gives up the waiting tasks that can be. */
  discardWaiting(): void {
    for (const task of this.waiting().filter((one) => one.discard && this.withdraw(one))) task.discard!();
  }

  unpause(): void {
    this.paused = false;
    if (!this.#busy) this.release();
  }

  release(): void {
    this.#busy = false;
    // A task that ends at once returns to the loop below, so a long queue does not deepen the stack.
    if (this.#draining) return;
    this.#draining = true;
    for (let task; !this.#busy && !this.paused && (task = this.#first);) {
      this.#unlink(task, undefined);
      this.#busy = true;
      task.start(this);
    }
    this.#draining = false;
  }

  /** Posts a function, and settles as it does. */
  run<T>(work: () => Promise<T>): Promise<T> {
    return new Promise((resolve, reject) => {
      const start = (): void => {
        void new Promise<T>((settle) => settle(work())).then(resolve, reject).then(() => this.release());
      };
      this.post({ nextTask: undefined, start });
    });
  }
}
