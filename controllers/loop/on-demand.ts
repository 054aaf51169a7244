import type { Informer } from "../../api/client/informer.ts";
import type { ApiObject } from "../../api/objects/meta.ts";
import { messageOf } from "../../system/errors.ts";
import { abortable } from "../../system/lifetime.ts";
import type { Logger } from "../../system/log.ts";

/** An informer that runs only while it is needed. */
export class OnDemand<T extends ApiObject> {
  readonly #create: () => Informer<T>;
  readonly #log: Logger;
  readonly #onChange: () => void;
  #running: { informer: Informer<T>; stop: AbortController } | undefined;

  /** `onChange` also hears of the first list. */
  constructor(create: () => Informer<T>, log: Logger, onChange: () => void) {
    this.#create = create;
    this.#log = log;
    this.#onChange = onChange;
  }

  /** Starts it, unless it is running. */
  start(): Informer<T> {
    if (this.#running !== undefined) return this.#running.informer;
    const informer = this.#create();
    const stop = abortable();
    informer.onChange(this.#onChange);
    Promise.all([
      informer.run(stop.signal),
      informer.until(() => true, stop.signal).then(this.#onChange),
    ]).catch((error: unknown) => {
      if (!stop.signal.aborted) this.#log.error({ error: messageOf(error) }, "a watch has stopped");
    });
    this.#running = { informer, stop };
    return informer;
  }

  stop(): void {
    this.#running?.stop.abort();
    this.#running = undefined;
  }
}
