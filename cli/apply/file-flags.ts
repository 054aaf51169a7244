import { type Command, Option } from "commander";
import { repeated } from "../flags.ts";

export interface FileFlags {
  filename: string[];
  recursive?: boolean;
  strict?: boolean;
  acceptLoss?: boolean;
  acceptLosses?: string[];
  project?: string;
  profile?: string[];
  envFile?: string[];
}

export function withFiles(command: Command, need: "required" | "optional" = "required"): Command {
  const withPaths = command[need === "required" ? "requiredOption" : "option"](
    "-f, --filename <path>",
    "a file, a folder of them, or - for standard input; may be repeated",
    repeated,
  )
    .option("-R, --recursive", "look in a folder's folders too")
    .option("--strict", "make every warning about a file an error");
  return withAcceptLoss(
    withPaths,
    "go on without fields whose loss weakens isolation or loses data",
  )
    .option(
      "--project <name>",
      "for Compose and deploy: the project's name; by default its folder's",
    )
    .option("--profile <name>", "for Compose: turn a profile on; may be repeated", repeated)
    .option("--env-file <path>", "for Compose: read in place of .env; may be repeated", repeated);
}

export function withAcceptLoss(command: Command, effect: string): Command {
  return command
    .option("--accept-loss", `${effect}; with =NAME,... only those`)
    .addOption(
      new Option("--accept-losses <names>")
        .argParser((names, earlier: string[] | undefined) => [
          ...(earlier ?? []),
          ...names.split(","),
        ])
        .hideHelp(),
    );
}

export function acceptsLoss({
  acceptLoss,
  acceptLosses,
}: Pick<FileFlags, "acceptLoss" | "acceptLosses">): (name: string) => boolean {
  return (name) => acceptLoss === true || acceptLosses?.includes(name) === true;
}
