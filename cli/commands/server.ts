import type { Command } from "commander";
import { lockFolder } from "../../system/sqlite.ts";
import { type ServerFlags, serverOptionsOf, withServerFlags } from "../daemon-flags.ts";
import { limitHeapGrowth } from "../daemon/heap.ts";
import { createLogger } from "../daemon/logging.ts";
import { markServer } from "../daemon/start-marker.ts";
import { interruption } from "../exit.ts";

export function define(command: Command): void {
  withServerFlags(command).action(async (flags: ServerFlags) => {
    const signal = interruption();
    const options = serverOptionsOf(flags);
    const { dataDir } = options;
    const unlock = lockFolder(dataDir);
    markServer(dataDir, "starting");
    limitHeapGrowth();
    try {
      const { runServer } = await import("../daemon/server.ts");
      await runServer(options, createLogger(flags), () => markServer(dataDir, "ready"), signal);
    } finally {
      markServer(dataDir, "stopped");
      unlock();
    }
  });
}
