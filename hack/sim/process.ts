import { UnavailableError } from "../../api/store/store.ts";
import { isApiError } from "../../api/wire/status.ts";
import { abortable } from "../../system/lifetime.ts";
import type { Endpoint, FaultInjector } from "./fault-injector.ts";

/** A process that crashes and is started again, each time as a new life with nothing in memory. */
export class SimulatedProcess {
  readonly #faults: FaultInjector;
  readonly #main: (life: Endpoint, signal: AbortSignal) => Promise<void>;
  readonly #onFailure: (error: unknown) => void;
  #life: AbortController | undefined;

  constructor(
    faults: FaultInjector,
    main: (life: Endpoint, signal: AbortSignal) => Promise<void>,
    onFailure: (error: unknown) => void,
  ) {
    this.#faults = faults;
    this.#main = main;
    this.#onFailure = onFailure;
    this.#start();
  }

  get alive(): boolean {
    return this.#life !== undefined;
  }

  crash(downMs: number = 100 + this.#faults.random() * 2000): void {
    const life = this.#life;
    if (life === undefined) return;
    this.#life = undefined;
    life.abort();
    this.#faults.clock.after(downMs, () => this.#start());
  }

  #start(): void {
    const life = abortable();
    const up = (): boolean => !life.signal.aborted;
    const crash = (): void => (up() ? this.crash() : undefined);
    this.#life = life;
    this.#main({ up, crash }, life.signal).catch((error: unknown) => {
      // A process that cannot reach the store as it starts exits, and is started again.
      if (up() && !(error instanceof UnavailableError || isApiError(error, "ServiceUnavailable"))) {
        this.#onFailure(error);
      }
      crash();
    });
  }
}
