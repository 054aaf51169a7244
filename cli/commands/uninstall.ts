import { existsSync } from "node:fs";
import { rm } from "node:fs/promises";
import { join } from "node:path";
import { Argument, type Command } from "commander";
import { teardown } from "../../controllers/node/agent/teardown.ts";
import { AgentState } from "../../controllers/node/state/agent-state.ts";
import { systemClock as clock } from "../../system/clock.ts";
import { command as run } from "../../system/command.ts";
import { readText } from "../../system/files.ts";
import { consoleLog as log } from "../../system/log.ts";
import { failure } from "../exit.ts";
import { withDataDir } from "../store-flags.ts";
import { environmentPath, readUnit, type Role, unitName, unitPath } from "../daemon/unit.ts";
import { print } from "../output/terminal.ts";
import { requireSystemd } from "./install.ts";

export function define(command: Command): void {
  withDataDir(command)
    .addArgument(new Argument("<role>", "the unit to remove").choices(["server", "agent"]))
    .addHelpText(
      "after",
      "\nIt also stops the node's tasks, its Ingress and its DNS, and removes its network. The data folder stays.\nWith --data-dir and no unit, it clears up after an agent that was started by hand.",
    )
    .action(async (role: Role, flags: { dataDir?: string }) => {
      const unit = readUnit((await readText(unitPath(role))) ?? "");
      const installed = unit !== undefined && (flags.dataDir ?? unit.dataDir) === unit.dataDir;
      const dataDir = flags.dataDir ?? unit?.dataDir;
      if (dataDir === undefined) throw failure(`${unitName(role)} is not installed`);
      if (installed) {
        requireSystemd();
        await run("systemctl", ["disable", "--now", unitName(role)]);
      }
      if (existsSync(join(dataDir, "agent"))) {
        const state = new AgentState(dataDir);
        await teardown(state, {
          clock,
          log,
          dockerHost: installed ? unit.dockerHost : undefined,
        }).finally(() => state.close());
      } else if (!installed) throw failure(`${dataDir} is not an agent's data folder`);
      if (installed) {
        await Promise.all(
          [unitPath(role), environmentPath(role), join(dataDir, "join-token")].map((file) =>
            rm(file, { force: true }),
          ),
        );
        await run("systemctl", ["daemon-reload"]);
      }
      print(`The ${role} has been removed. Its data, with any Volumes, is still in ${dataDir}.`);
    });
}
