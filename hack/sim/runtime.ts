import { PassThrough } from "node:stream";
import type { Exit, Launch, Runtime, Unit } from "../../controllers/node/runtime/runtime.ts";
import { RuntimeDown } from "../../controllers/node/runtime/actions.ts";
import type { Placed } from "../../controllers/node/state/assignment.ts";
import { bytesOf } from "../../system/bytes.ts";
import { sleep, timestamp } from "../../system/clock.ts";
import { Refused } from "../../system/dial.ts";
import { Wakeup } from "../../system/wakeup.ts";
import type { Endpoint, Weather } from "./weather.ts";

export interface Container {
  unit: Unit;
  placed: Placed;
  exit: Exit | undefined;
  /** It runs, but has stopped answering for good. */
  hung: boolean;
}

const nameOf = ({ key, attempt }: Unit): string => `${key}/${attempt}`;

/** One machine's containers, which outlive its agent. A task's command is its lifetime in ms and its exit code. */
export class SimulatedEngine {
  readonly containers = new Map<string, Container>();
  /** While the engine is down its API does not answer, though containers that still run can be reached. */
  down = false;
  readonly #weather: Weather;
  readonly #onStart: (container: Container) => void;
  readonly #exited = new Wakeup();

  constructor(weather: Weather, onStart: (container: Container) => void) {
    this.#weather = weather;
    this.#onStart = onStart;
  }

  /** As when the machine loses power. */
  killAll(): void {
    for (const container of this.containers.values()) this.#end(container, 137);
  }

  /** The runtime as one life of the agent sees it. */
  runtimeFor(agent: Endpoint): Runtime {
    const weather = this.#weather;
    const call = <T>(acts: boolean, work: () => T | Promise<T>): Promise<T> => {
      const down = (): Error => new RuntimeDown("simulated: the engine did not answer");
      // An engine finishes a request long before a restarted agent could make its first.
      return weather.carry(agent, acts, down, async () =>
        agent.up() && !this.down ? work() : Promise.reject(down()),
      );
    };
    const unused = (): never => {
      throw new Error("this is not simulated");
    };
    return {
      check: () => call(false, () => {}),
      pull: () => call(false, () => false),
      start: (launch) => call(true, () => this.#start(launch)),
      find: (unit) => call(false, () => this.containers.get(nameOf(unit))?.placed),
      wait: (unit, signal) => call(false, () => this.#wait(unit, signal)),
      stop: (unit) =>
        call(true, () =>
          sleep(weather.clock, weather.random() * 300).then(() =>
            this.#end(this.containers.get(nameOf(unit)), 143),
          ),
        ),
      remove: (unit) => call(true, () => void this.containers.delete(nameOf(unit))),
      excess: async () => undefined,
      logs: () => bytesOf(""),
      revive: unused,
      exec: unused,
      connect: async (unit) => {
        const container = this.containers.get(nameOf(unit));
        if (container === undefined || container.exit !== undefined || container.hung)
          throw new Refused();
        return new PassThrough();
      },
      usage: unused,
      archive: unused,
      resolve: unused,
      copyFromImage: unused,
    };
  }

  #start({ unit, container: { args = [] } }: Launch): Placed {
    const { clock } = this.#weather;
    const known = this.containers.get(nameOf(unit));
    if (known !== undefined) return known.placed;
    const container: Container = {
      unit,
      placed: { startedAt: timestamp(clock) },
      exit: undefined,
      hung: false,
    };
    const [lifetimeMs, exitCode = 0] = args.map(Number);
    this.containers.set(nameOf(unit), container);
    if (lifetimeMs !== undefined) clock.after(lifetimeMs, () => this.#end(container, exitCode));
    this.#onStart(container);
    return container.placed;
  }

  async #wait(unit: Unit, signal: AbortSignal): Promise<Exit> {
    const container = this.containers.get(nameOf(unit));
    await this.#exited.until(() => container === undefined || container.exit !== undefined, signal);
    if (this.down) throw new RuntimeDown("simulated: the engine has stopped");
    return (
      container?.exit ?? {
        exitCode: undefined,
        outOfMemory: false,
        finishedAt: timestamp(this.#weather.clock),
      }
    );
  }

  #end(container: Container | undefined, exitCode: number): void {
    if (container !== undefined)
      container.exit ??= {
        exitCode,
        outOfMemory: false,
        finishedAt: timestamp(this.#weather.clock),
      };
    this.#exited.notify();
  }
}
