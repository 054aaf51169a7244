import { execFileSync } from "node:child_process";
import { readdirSync, readFileSync } from "node:fs";
import { readFile } from "node:fs/promises";
import { codeOf, isSystemError } from "../../../../system/errors.ts";
import { Multimap } from "../../../../system/multimap.ts";

/** Marks a task's processes in their environment, which finds those that have left its group. */
export const MARKER = "ORCH_UNIT";

export interface Process {
  pid: number;
  parent: number;
  group: number;
  cpuMs: number;
  marker: string | undefined;
}

const HAS_PROC = process.platform === "linux";

/** Undefined if the process has gone, or is not ours to read. */
function readProc(pid: number | string, file: string): string | undefined {
  try {
    // Any other encoding would cost a 64 KiB buffer for each file.
    return readFileSync(`/proc/${pid}/${file}`, "utf8");
  } catch (error) {
    if (["ENOENT", "ESRCH", "EACCES", "EPERM"].includes(codeOf(error) ?? "")) return undefined;
    throw error;
  }
}

function ps(columns: string): string[] {
  return execFileSync("ps", ["-axww", "-o", columns], { encoding: "utf8", maxBuffer: 2 ** 26 })
    .split("\n")
    .map((line) => line.trim());
}

/** The live processes of this machine. */
export function readProcesses(): Process[] {
  if (!HAS_PROC) {
    return ps("pid=,ppid=,pgid=,time=")
      .filter(Boolean)
      .map((line) => {
        const [pid, parent, group, time = ""] = line.split(/ +/);
        const cpuMs = time.split(":").reduce((sum, part) => sum * 60 + Number(part), 0) * 1000;
        return {
          pid: Number(pid),
          parent: Number(parent),
          group: Number(group),
          cpuMs,
          marker: undefined,
        };
      });
  }
  return readdirSync("/proc").flatMap((name) => {
    const stat = /^\d+$/.test(name) ? readProc(name, "stat") : undefined;
    const [state, ...rest] = stat?.slice(stat.lastIndexOf(")") + 2).split(" ") ?? [];
    const field = (number: number): number => Number(rest[number - 4]);
    // Kernel threads are in no group.
    if (state === undefined || state === "Z" || field(5) === 0) return [];
    const marker = new RegExp(`(?:^|\0)${MARKER}=([^\0]*)`).exec(
      readProc(name, "environ") ?? "",
    )?.[1];
    return [
      {
        pid: Number(name),
        parent: field(4),
        group: field(5),
        cpuMs: 10 * (field(14) + field(15) + field(16) + field(17)),
        marker,
      },
    ];
  });
}

/** The memory that processes hold together. On Linux, a page that several share counts once. */
export async function memoryOf(processes: readonly Process[]): Promise<number> {
  const pids = new Set(processes.map(({ pid }) => pid));
  let kibibytes = 0;
  if (HAS_PROC) {
    for (const pid of pids) {
      kibibytes +=
        (await readAmount(pid, "smaps_rollup", "Pss")) ??
        (await readAmount(pid, "status", "VmRSS")) ??
        0;
    }
  } else {
    for (const [pid, resident] of ps("pid=,rss=").map((line) => line.split(/ +/))) {
      if (pids.has(Number(pid))) kibibytes += Number(resident);
    }
  }
  return kibibytes * 1024;
}

/** Asynchronous, since the kernel walks all of a process's pages to answer. */
async function readAmount(pid: number, file: string, name: string): Promise<number | undefined> {
  const text = await readFile(`/proc/${pid}/${file}`, "utf8").catch((error: unknown) =>
    isSystemError(error) ? "" : Promise.reject(error),
  );
  const amount = new RegExp(`^${name}:\\s+(\\d+) kB`, "m").exec(text)?.[1];
  return amount === undefined ? undefined : Number(amount);
}

/** Whether `pid` is alive and still the process whose command line has `word` in it. */
export function isRunning(pid: number, word: string): boolean {
  if (HAS_PROC) return (readProc(pid, "cmdline") ?? "").includes(word);
  return ps("pid=,command=").some((line) => line.startsWith(`${pid} `) && line.includes(word));
}

/** A task's processes: those in its group or with its marker, and all their descendants. */
export function membersOf(
  processes: readonly Process[],
  group: number | undefined,
  marker: string,
): Process[] {
  const members = new Set(
    processes.filter((each) => each.group === group || each.marker === marker),
  );
  const children = new Multimap<number, Process>();
  for (const each of members.size === 0 ? [] : processes) children.add(each.parent, each);
  for (const member of members) for (const child of children.get(member.pid)) members.add(child);
  return Array.from(members);
}
