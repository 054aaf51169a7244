import { join } from "node:path";
import type { ContainerRef } from "./runtime.ts";

export const SOCKET_FILE = "agent.sock";
export const OUTPUT_FILE = "output";

/** Where things are in the agent's folder. */
export class Folders {
  readonly tasks: string;
  readonly volumes: string;
  readonly caches: string;
  readonly imageData: string;

  constructor(root: string) {
    this.tasks = join(root, "tasks");
    this.volumes = join(root, "volumes");
    this.caches = join(root, "caches");
    this.imageData = join(root, "image-data");
  }

  assignment(key: string): string {
    return join(this.tasks, key);
  }

  /** Goes when the attempt is cleaned up. */
  attempt({ key, attempt }: ContainerRef): string {
    return join(this.tasks, key, String(attempt));
  }

  /** What a container sees as /orchctl. */
  exchange(ref: ContainerRef): string {
    return join(this.attempt(ref), "exchange");
  }

  outputs(ref: ContainerRef): string {
    return join(this.exchange(ref), OUTPUT_FILE);
  }

  savedLog({ key, attempt, role }: ContainerRef): string {
    return join(this.tasks, key, `${attempt}${role === undefined ? "" : `.${role}`}.log`);
  }

  emptyDir(key: string, name: string): string {
    return join(this.tasks, key, "empty", name);
  }

  imageVolume(key: string, name: string): string {
    return join(this.tasks, key, "declared", name);
  }

  /** Like `imageVolume`, but for all of a task's assignments, and for a while after the last. */
  imageDataOf(taskUid: string, name: string = ""): string {
    return join(this.imageData, taskUid, name);
  }

  shipped(key: string, name: string): string {
    return join(this.tasks, key, "shipped", name);
  }

  volume(uid: string): string {
    return join(this.volumes, uid);
  }
}
