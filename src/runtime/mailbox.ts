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

  get idle(): boolean {
    return !this.#busy && !this.paused && this.#first === undefined;
  }

  post(task: Task): void {
    if (this.idle) {
      this.#busy = true;
      task.start(this);
      return;
    }
    if (this.#last) this.#last.nextTask = task;
    else this.#first = task;
    this.#last = task;
  }

  /** Gives a task the next turn. Only the task that has the turn may call this. */
  postNext(task: Task): void {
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
    let before: Task | undefined;
    for (let next = this.#first; next !== task; next = next.nextTask) {
      if (!next) return false;
      before = next;
    }
    if (before) before.nextTask = task.nextTask;
    else this.#first = task.nextTask;
    if (this.#last === task) this.#last = before;
    task.nextTask = undefined;
    return true;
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
      this.#first = task.nextTask;
      if (!this.#first) this.#last = undefined;
      task.nextTask = undefined;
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
