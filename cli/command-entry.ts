import type { Command } from "commander";

/** A command as the help lists it. Its code loads only when it is asked for. */
export interface CommandEntry {
  group: string;
  summary: string;
  load(): Promise<{ define(command: Command, all: Commands): void }>;
}

export type Commands = Record<string, CommandEntry>;
