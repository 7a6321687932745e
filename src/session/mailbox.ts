/** Work that takes its turn in a mailbox. It waits in at most one at a time. */
export interface Task {
  /** The mailbox's own link: starts undefined. */
  nextTask: Task | undefined;
  /** Begins the work, which calls `mailbox.release()` exactly once, now or later. Must not throw. */
  start(mailbox: Mailbox): void;
}

/** Runs tasks one at a time, in the order posted. Whoever posts bounds the queue. */
export class Mailbox {
  #busy = false;
  #draining = false;
  #first: Task | undefined;
  #last: Task | undefined;

  get idle(): boolean {
    return !this.#busy && this.#first === undefined;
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

  release(): void {
    this.#busy = false;
    // A task that ends at once returns to the loop below, so a long queue does not deepen the stack.
    if (this.#draining) return;
    this.#draining = true;
    for (let task; !this.#busy && (task = this.#first);) {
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
