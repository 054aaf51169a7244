import { accessSync, constants, readdirSync, readFileSync, writeFileSync } from "node:fs";
import { isSystemError } from "../../../../system/errors.ts";

/** Freezes or thaws a container's cgroup, behind its engine's back. */
export type Freezer = (frozen: boolean) => void;

/** Undefined if the container is not on this kernel, or this user may not. */
export function freezerOf(containerId: string): Freezer | undefined {
  const pids = unlessRefused(() => readdirSync("/proc").filter((name) => /^\d+$/.test(name))) ?? [];
  const groups = pids
    .map((pid) => unlessRefused(() => readFileSync(`/proc/${pid}/cgroup`, "utf8")))
    .find((text) => text?.includes(containerId));
  const pathIn = (hierarchy: string): string | undefined =>
    new RegExp(`^\\d+:${hierarchy}:(.*${containerId}[^/\\n]*)`, "m").exec(groups ?? "")?.[1];
  const [v1, v2] = [pathIn("freezer"), pathIn("")];
  if ((v1 ?? v2) === undefined) return undefined;
  const { file, on, off } =
    v1 === undefined
      ? { file: `/sys/fs/cgroup${v2}/cgroup.freeze`, on: "1", off: "0" }
      : { file: `/sys/fs/cgroup/freezer${v1}/freezer.state`, on: "FROZEN", off: "THAWED" };
  return unlessRefused((): Freezer => {
    accessSync(file, constants.W_OK);
    return (frozen) => unlessRefused(() => writeFileSync(file, frozen ? on : off));
  });
}

/** A process or a container may end at any moment. */
function unlessRefused<T>(work: () => T): T | undefined {
  try {
    return work();
  } catch (error) {
    if (isSystemError(error)) return undefined;
    throw error;
  }
}
