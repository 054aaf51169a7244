// The command line. Only this folder knows of terminals, flags and exit codes; `commands/` has one
// file for each command.

import { Command, CommanderError } from "commander";
import { ApiError, NO_SUCH_ROUTE } from "../api/wire/status.ts";
import { codeOf, InputError, messageOf } from "../system/errors.ts";
import { getOwn } from "../system/json.ts";
import { redactUrls } from "../system/redact.ts";
import { VERSION } from "../system/version.ts";
import { COMMANDS } from "./commands.ts";
import { Exit, ExitCode } from "./exit.ts";
import { note, printError } from "./output/terminal.ts";

/** As with kubectl, these may come before the command. */
const LEADING_FLAG = /^(--kubeconfig|--namespace|--server|-n)(=|$)/;

function commandFirst(args: readonly string[]): string[] {
  let at = 0;
  while (LEADING_FLAG.test(args[at] ?? "")) at += args[at]?.includes("=") ? 1 : 2;
  const end = args.includes("--") ? args.indexOf("--") : args.length;
  return at < end ? [...args.slice(at, end), ...args.slice(0, at), ...args.slice(end)] : [...args];
}

/** Were `--accept-loss` to take an optional value, it would swallow the argument after it. */
function withNamedLosses(args: readonly string[]): string[] {
  const end = args.includes("--") ? args.indexOf("--") : args.length;
  return args.map((arg, i) => (i < end ? arg.replace(/^--accept-loss=/, "--accept-losses=") : arg));
}

/** Only the command that was asked for is loaded, which keeps the quick ones quick. */
async function programFor(wanted: string | undefined): Promise<Command> {
  const program = new Command("orchctl")
    .description("Pipelines and services from YAML, on one machine or many.")
    .version(VERSION)
    .enablePositionalOptions()
    .configureOutput({ outputError: (text, write) => write(redactUrls(text)) })
    .exitOverride();
  for (const [name, { summary, group }] of Object.entries(COMMANDS)) {
    const command = program.command(name).description(summary).helpGroup(group);
    if (name === wanted) (await getOwn(COMMANDS, name)?.load())?.define(command, COMMANDS);
  }
  // Only an agent runs this one.
  if (wanted === "job") (await import("./job/job.ts")).define(program.command("job"));
  return program.commandsGroup("Other:").helpCommand("help [command]", "Describe a command");
}

function report(error: unknown): number {
  if (error instanceof CommanderError) return error.exitCode === 0 ? ExitCode.ok : ExitCode.usage;
  if (process.env["ORCHCTL_DEBUG"] && error instanceof Error) printError(error.stack ?? "");
  if (messageOf(error) !== "") printError(messageOf(error));
  if (messageOf(error) === NO_SUCH_ROUTE) {
    note("It may be older than this command: see `orchctl version`.");
  }
  if (error instanceof Exit) return error.code;
  if (error instanceof InputError) return ExitCode.usage;
  return error instanceof ApiError && error.problems.length > 0 && error.reason !== "Forbidden"
    ? ExitCode.usage
    : ExitCode.failed;
}

for (const stream of [process.stdout, process.stderr]) {
  stream.on("error", (error) => {
    // The reader has seen enough, as `head` does. Whatever is running is wound down as after Ctrl-C.
    if (codeOf(error) !== "EPIPE" && codeOf(error) !== "EIO") throw error;
    if (stream === process.stdout && !process.emit("SIGHUP")) process.exit(ExitCode.ok);
  });
}

async function main(args: string[]): Promise<void> {
  try {
    const program = await programFor(args[0] === "help" ? args[1] : args[0]);
    await program.parseAsync(args, { from: "user" });
  } catch (error) {
    process.exitCode = report(error);
  }
  // Nothing that is still open may keep the command from ending, but its output has to get out first.
  await Promise.all(
    [process.stdout, process.stderr].map(
      (stream) => new Promise((resolve) => stream.write("", resolve)),
    ),
  );
  process.exit();
}

void main(withNamedLosses(commandFirst(process.argv.slice(2))));
