import { Client } from "../../../../api/client/client.ts";
import { Content } from "../../../../api/client/content.ts";
import type { Task } from "../../../../api/objects/task.ts";
import type { Clock } from "../../../../system/clock.ts";
import { Engine } from "../docker/engine.ts";
import { ImageCache } from "../docker/images.ts";
import { Folders } from "../folders.ts";
import type { Launch, RegistryLogin } from "../runtime.ts";

export interface BuilderOptions {
  client: Client;
  clock: Clock;
  engine: Engine;
  images: ImageCache;
  folders: Folders;
  platform: string;
  logins(task: Task, signal: AbortSignal): Promise<RegistryLogin[]>;
}

/** What a job works with. */
export interface Job extends BuilderOptions {
  launch: Launch;
  tag: string;
  content: Content;
  print(text: string | Buffer): void;
  signal: AbortSignal;
}
