import { existsSync, readdirSync, readFileSync, statfsSync } from "node:fs";
import { availableParallelism, cpus, freemem, networkInterfaces, totalmem } from "node:os";
import type { Amounts } from "../../../../api/objects/task/accessors.ts";
import type { Usage } from "../../../../api/wire/node-calls.ts";

const NVIDIA_GPUS = "/proc/driver/nvidia/gpus";

/** Reads the machine's size and load. */
export class Machine {
  readonly #folder: string;
  #ticks = cpuTicks();
  #busyShare = 0;

  constructor(folder: string) {
    this.#folder = folder;
  }

  /** Disk is that of the agent's folder. */
  totals(): Amounts & { freeDisk: number } {
    const { blocks, bavail, bsize } = statfsSync(this.#folder);
    return {
      cpu: availableParallelism() * 1000,
      memory: totalmem(),
      disk: blocks * bsize,
      freeDisk: bavail * bsize,
    };
  }

  /** NVIDIA's, as its driver lists them. */
  gpus(): number {
    return existsSync(NVIDIA_GPUS) ? readdirSync(NVIDIA_GPUS).length : 0;
  }

  /** CPU is the average since the last call. */
  usage(tasks: number): Usage {
    const { freeDisk, ...total } = this.totals();
    const ticks = cpuTicks();
    if (ticks.all - this.#ticks.all >= 20) {
      this.#busyShare = 1 - (ticks.idle - this.#ticks.idle) / (ticks.all - this.#ticks.all);
      this.#ticks = ticks;
    }
    const used = {
      cpu: Math.max(0, Math.round(this.#busyShare * total.cpu)),
      memory: total.memory - freemem(),
      disk: total.disk - freeDisk,
    };
    return { used, total, tasks };
  }
}

/** In hundredths of a second, over all cores. `os.cpus()` is slow on Linux, where it asks each core its speed. */
function cpuTicks(): { idle: number; all: number } {
  if (process.platform !== "linux") {
    const times = cpus().map((cpu) => cpu.times);
    return {
      idle: times.reduce((sum, each) => sum + each.idle / 10, 0),
      all: times.reduce(
        (sum, each) => sum + (each.user + each.nice + each.sys + each.idle + each.irq) / 10,
        0,
      ),
    };
  }
  const ticks = (readFileSync("/proc/stat", "latin1").split("\n", 1)[0] ?? "")
    .split(/ +/)
    .slice(1, 9)
    .map(Number);
  return {
    idle: (ticks[3] ?? 0) + (ticks[4] ?? 0),
    all: ticks.reduce((sum, each) => sum + each, 0),
  };
}

/** This machine's first IPv4 address that is not loopback or a container network's. */
export function primaryAddress(): string {
  const real = Object.entries(networkInterfaces()).filter(
    ([name]) => !/^(docker|br-|orch|veth|virbr|cni|flannel)/.test(name),
  );
  return (
    real
      .flatMap(([, addresses]) => addresses ?? [])
      .find(({ family, internal }) => family === "IPv4" && !internal)?.address ?? "127.0.0.1"
  );
}

/** As Docker and Kubernetes spell it. */
export const ARCHITECTURE: string = process.arch === "x64" ? "amd64" : process.arch;
export const PLATFORM = `linux/${ARCHITECTURE}`;
