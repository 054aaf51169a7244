import { PassThrough } from "node:stream";
import type {
  Exit,
  Launch,
  Runtime,
  ContainerRef,
} from "../../controllers/node/runtime/runtime.ts";
import { RuntimeDown } from "../../controllers/node/runtime/actions.ts";
import type { RunningState } from "../../controllers/node/state/assignment.ts";
import { decodeLog } from "../../api/wire/timed-log.ts";
import { bytesOf } from "../../system/bytes.ts";
import { sleep, timestamp } from "../../system/clock.ts";
import { Refused } from "../../system/dial.ts";
import { Wakeup } from "../../system/wakeup.ts";
import type { Endpoint, FaultInjector } from "./fault-injector.ts";

export interface Container {
  ref: ContainerRef;
  placed: RunningState;
  exit: Exit | undefined;
  /** It runs, but has stopped answering for good. */
  hung: boolean;
}

const nameOf = ({ key, attempt }: ContainerRef): string => `${key}/${attempt}`;

/** One machine's containers, which outlive its agent. A task's command is its lifetime in ms and its exit code. */
export class SimulatedEngine {
  readonly containers = new Map<string, Container>();
  /** While the engine is down its API does not answer, though containers that still run can be reached. */
  down = false;
  readonly #faults: FaultInjector;
  readonly #onStart: (container: Container) => void;
  readonly #exited = new Wakeup();

  constructor(faults: FaultInjector, onStart: (container: Container) => void) {
    this.#faults = faults;
    this.#onStart = onStart;
  }

  /** As when the machine loses power. */
  killAll(): void {
    for (const container of this.containers.values()) this.#end(container, 137);
  }

  /** The runtime as one life of the agent sees it. */
  runtimeFor(agent: Endpoint): Runtime {
    const faults = this.#faults;
    const call = <T>(acts: boolean, work: () => T | Promise<T>): Promise<T> => {
      const down = (): Error => new RuntimeDown("simulated: the engine did not answer");
      // An engine finishes a request long before a restarted agent could make its first.
      return faults.carry(agent, acts, down, async () =>
        agent.up() && !this.down ? work() : Promise.reject(down()),
      );
    };
    const unused = (): never => {
      throw new Error("this is not simulated");
    };
    return {
      check: () => call(false, () => {}),
      pull: () => call(false, () => undefined),
      start: (launch) => call(true, () => this.#start(launch)),
      find: (ref) => call(false, () => this.containers.get(nameOf(ref))?.placed),
      wait: (ref, signal) => call(false, () => this.#wait(ref, signal)),
      stop: (ref) =>
        call(true, () =>
          sleep(faults.clock, faults.random() * 300).then(() =>
            this.#end(this.containers.get(nameOf(ref)), 143),
          ),
        ),
      remove: (ref) => call(true, () => void this.containers.delete(nameOf(ref))),
      exceededLimit: async () => undefined,
      logs: () => decodeLog(bytesOf(""), () => 0),
      restart: unused,
      exec: unused,
      connect: async (ref) => {
        const container = this.containers.get(nameOf(ref));
        if (container === undefined || container.exit !== undefined || container.hung) {
          throw new Refused();
        }
        return new PassThrough();
      },
      usage: unused,
      archive: unused,
      resolve: unused,
      copyFromImage: unused,
    };
  }

  #start({ ref, container: { args = [] } }: Launch): RunningState {
    const { clock } = this.#faults;
    const known = this.containers.get(nameOf(ref));
    if (known !== undefined) return known.placed;
    const container: Container = {
      ref,
      placed: { startedAt: timestamp(clock) },
      exit: undefined,
      hung: false,
    };
    const [lifetimeMs, exitCode = 0] = args.map(Number);
    this.containers.set(nameOf(ref), container);
    if (lifetimeMs !== undefined) clock.after(lifetimeMs, () => this.#end(container, exitCode));
    this.#onStart(container);
    return container.placed;
  }

  async #wait(ref: ContainerRef, signal: AbortSignal): Promise<Exit> {
    const container = this.containers.get(nameOf(ref));
    await this.#exited.until(() => container === undefined || container.exit !== undefined, signal);
    if (this.down) throw new RuntimeDown("simulated: the engine has stopped");
    return (
      container?.exit ?? {
        exitCode: undefined,
        outOfMemory: false,
        finishedAt: timestamp(this.#faults.clock),
      }
    );
  }

  #end(container: Container | undefined, exitCode: number): void {
    if (container !== undefined) {
      container.exit ??= {
        exitCode,
        outOfMemory: false,
        finishedAt: timestamp(this.#faults.clock),
      };
    }
    this.#exited.notify();
  }
}
