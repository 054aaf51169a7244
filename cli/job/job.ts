// `orchctl job FILE`, which an agent runs for a task that checks out, builds, deploys, uses a pipeline
// or backs up.
// It has the agent's rights on the node, and the user's files and variables are only data to it.

import { appendFileSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import type { Command } from "commander";
import { JOB_SECRET_PREFIX } from "../../api/objects/task/job.ts";
import { FAILURE_FILE, JOB_FILE_FORMAT, type JobFile } from "../../api/wire/job-file.ts";
import { randomHex } from "../../system/digest.ts";
import { checkFormat } from "../../system/errors.ts";
import { unsafeCast } from "../../system/json.ts";
import type { JobContext } from "./context.ts";

export function define(command: Command): void {
  command.argument("<file>", "what the agent has written").action(run);
}

async function run(path: string): Promise<void> {
  const file = unsafeCast<JobFile>(JSON.parse(readFileSync(path, "utf8")));
  rmSync(path);
  checkFormat("the job", file.format, JOB_FILE_FORMAT);
  const entries = Object.entries(file.variables);
  const isSecret = ([name]: [string, string]): boolean => name.startsWith(JOB_SECRET_PREFIX);
  const context: JobContext = {
    ...file,
    folder: dirname(path),
    variables: Object.fromEntries(entries.filter((entry) => !isSecret(entry))),
    secrets: Object.fromEntries(
      entries
        .filter(isSecret)
        .map(([name, value]) => [name.slice(JOB_SECRET_PREFIX.length), value]),
    ),
    output(key, value) {
      const end = randomHex(8);
      appendFileSync(file.variables["ORCH_OUTPUT"] ?? "", `${key}<<${end}\n${value}\n${end}\n`);
    },
    explainFailure: (message) => writeFileSync(join(dirname(path), FAILURE_FILE), message),
  };

  const { checkout, build, deploy, uses, backup } = file.job;
  // It differs with every checkout, and would have every image built and rolled out again.
  rmSync(".git", { recursive: true, force: true });
  if (checkout !== undefined) await (await import("./checkout.ts")).checkOut(context, checkout);
  if (build !== undefined) await (await import("./build.ts")).buildStep(context, build);
  if (deploy !== undefined) await (await import("./deploy.ts")).deployStep(context, deploy);
  if (uses !== undefined) await (await import("./uses.ts")).usePipeline(context, uses);
  if (backup !== undefined) await (await import("./backup/backup.ts")).backupStep(context, backup);
}
