import { Argument, Command } from "commander";
import type { NamedKind } from "../../api/client/discovery.ts";
import { findAccess } from "../../api/client/kubeconfig.ts";
import { BUILT_INS } from "../../api/objects/built-ins.ts";
import { Namespaces } from "../../api/objects/namespace.ts";
import { Nodes } from "../../api/objects/node.ts";
import { Pipelines } from "../../api/objects/pipeline.ts";
import { Tasks } from "../../api/objects/task.ts";
import { getOwn } from "../../system/json.ts";
import type { Commands } from "../command-entry.ts";
import { builtInNamed } from "../kinds.ts";
import { print } from "../output/terminal.ts";
import { sessionWith } from "../session.ts";

/** Each asks `orchctl completion --words` for the candidates, and falls back on file names. */
const SCRIPTS = {
  bash: `_orchctl() {
  mapfile -t COMPREPLY < <(orchctl completion bash --words -- "\${COMP_WORDS[@]:1:COMP_CWORD}" 2>/dev/null)
}
complete -o default -F _orchctl orchctl`,
  zsh: `#compdef orchctl
_orchctl() {
  local -a found=(\${(f)"$(orchctl completion zsh --words -- "\${(@)words[2,CURRENT]}" 2>/dev/null)"})
  if (( $#found )); then compadd -- $found; else _files; fi
}
compdef _orchctl orchctl`,
  fish: `complete -c orchctl -a '(orchctl completion fish --words -- (commandline -opc)[2..] (commandline -ct | string collect -a) 2>/dev/null)'`,
};

const USUAL_KINDS: Record<string, NamedKind> = {
  logs: Tasks,
  exec: Tasks,
  "port-forward": Tasks,
  approve: Tasks,
  start: Pipelines,
  cordon: Nodes,
  uncordon: Nodes,
  drain: Nodes,
};

export function define(command: Command, commands: Commands): void {
  command
    .addArgument(new Argument("<shell>", "the shell").choices(Object.keys(SCRIPTS)))
    .argument("[words...]", "with --words, the command line so far")
    .option("--words", "print what could come next; the scripts use this")
    .addHelpText("after", "\nFor bash, add this to ~/.bashrc:\n  source <(orchctl completion bash)")
    .action(async (shell: keyof typeof SCRIPTS, words: string[], flags: { words?: boolean }) => {
      const current = words.pop() ?? "";
      for (const line of flags.words
        ? (await candidates(commands, words, current)).filter((word) => word.startsWith(current))
        : [SCRIPTS[shell]]) {
        print(line);
      }
    });
}

async function candidates(
  commands: Commands,
  [name, ...words]: string[],
  current: string,
): Promise<string[]> {
  if (name === undefined) return Object.keys(commands);
  let command = new Command(name);
  (await getOwn(commands, name)?.load())?.define(command, commands);
  for (const word of words) {
    command = command.commands.find((each) => each.name() === word) ?? command;
  }

  const option = command.options.find(
    ({ long, short, required }) => required && [long, short].includes(words.at(-1) ?? ""),
  );
  if (option !== undefined) {
    return option.long === "--namespace" ? namesOf(Namespaces, words) : (option.argChoices ?? []);
  }
  if (current.startsWith("-")) {
    return command.options.flatMap(({ long, hidden }) => (hidden ? [] : (long ?? [])));
  }
  const [argument] = command.registeredArguments;
  if (argument === undefined || argument.argChoices !== undefined) {
    return argument?.argChoices ?? command.commands.map((each) => each.name());
  }

  const [prefix = "", rest] = current.split("/");
  const kind =
    rest === undefined
      ? (words.map(builtInNamed).find(Boolean) ?? getOwn(USUAL_KINDS, name))
      : builtInNamed(prefix);
  if (kind === undefined) {
    return /target|args|field/.test(argument.name()) ? BUILT_INS.map(({ plural }) => plural) : [];
  }
  return (await namesOf(kind, words)).map((each) =>
    rest === undefined ? each : `${prefix}/${each}`,
  );
}

async function namesOf(kind: NamedKind, words: readonly string[]): Promise<string[]> {
  const valueOf = (...flags: string[]): string | undefined =>
    words.find((_, i) => flags.includes(words[i - 1] ?? ""));
  const access = findAccess(valueOf("--kubeconfig"));
  if (access === undefined) return [];
  const { client, namespace } = sessionWith(access, { namespace: valueOf("-n", "--namespace") });
  return (await client.list(kind, { namespace }, { signal: AbortSignal.timeout(2000) })).items.map(
    ({ metadata }) => metadata.name,
  );
}
